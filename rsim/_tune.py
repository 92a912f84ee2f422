import os
from types import SimpleNamespace

T = SimpleNamespace(
    rows_per_cell=2.0,
    link_crowding=0.4,
    link_power=1.5,
    link_balance=4.0,
    cells=4.5,
    bend_crowding=0.5,
    bend_power=2.0,
    bend_balance=8.0,
    bend_cells=1.3,
    bend_evidence=1.5,
    ridge_cap=5.0,
    knee=0.5,
    far_price=0.5,
    clump_price=0.2,
    cv=2,
    tie=0.7,
    winsor=0,
    ladder=1,
    convex_link=1,
    plain_first=1,
    debug=0,
    stiffer=1.0,
    a=0.0,
    b=1.2,
    c=0.5,
)
for item in os.environ.get("T", "").split():
    key, value = item.split("=")
    assert hasattr(T, key)
    setattr(T, key, float(value))

"""`rsim.fit` as scikit-learn estimators."""

try:
    from sklearn.utils.validation import validate_data  # noqa: F401 (new in 1.6)
except ImportError as error:
    raise ImportError(
        "rsim's estimators need scikit-learn 1.6 or later. Install it with "
        "`pip install 'robust-single-index[sklearn]'`."
    ) from error

from rsim._sklearn.classifier import SingleIndexClassifier
from rsim._sklearn.regressor import SingleIndexRegressor

__all__ = ["SingleIndexClassifier", "SingleIndexRegressor"]

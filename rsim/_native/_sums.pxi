# The sum of a model's terms in new rows. This is a part of _core.pyx.

@cython.final
cdef class Adder:
    """Slopes, addends and block terms, checked once so that one row costs a single call."""

    cdef tuple arguments
    cdef Call held
    cdef rsim_rows widths
    cdef const double *slopes
    cdef size_t n_addends
    cdef rsim_addend *addends
    cdef rsim_blocks blocks

    def __cinit__(self, slopes, size_t n_factors, addends, blocks):
        cdef Call held = Call()
        cdef rsim_addend *a
        self.arguments, self.held = (slopes, n_factors, addends, blocks), held
        self.widths.n_numbers, self.widths.n_factors = len(slopes), n_factors
        self.slopes = held.data(slopes, len(slopes))
        self.blocks = held.blocks(blocks, &self.widths)
        self.n_addends = len(addends)
        self.addends = <rsim_addend *>held.allocate(self.n_addends, sizeof(rsim_addend))
        for k in range(self.n_addends):
            a = self.addends + <size_t>k
            a.column, effects, a.slope, a.low, a.high, a.horizon, trends, bend = addends[k]
            a.trends[0], a.trends[1] = trends
            if a.column >= (self.widths.n_numbers if effects is None else n_factors):
                raise ValueError(f"addend {k} has no column")
            if effects is not None:
                a.n_effects = at_least(len(effects), 1)
                a.effects = held.data(effects, a.n_effects)
            if bend is not None:
                a.bend = held.curve(bend[0], bend[1], bend[2])

    def __reduce__(self):
        return Adder, self.arguments

    def __call__(self, numbers, codes):
        cdef Call call = Call()
        result = zeros(len(numbers))
        cdef rsim_rows rows = call.rows((numbers, result, None, None, None, codes, None, None))
        if rows.n_numbers != self.widths.n_numbers or rows.n_factors < self.widths.n_factors:
            raise ValueError("these rows do not have the columns of the terms")
        with nogil:
            if self.blocks.n_terms:
                check(kernels.block_values(&rows, &self.blocks, <double *>rows.y))
            rsim_add_up(&rows, self.slopes, self.n_addends, self.addends, <double *>rows.y)
        return result

/* What the vector loops share with their callers. dense.pxd says what each field holds. */
#pragma once

#define SCAN_ROWS 32

enum { MOMENT_XR, MOMENT_XX, MOMENT_A, MOMENT_AA, MOMENT_BB, MOMENT_BC, MOMENT_CC, N_MOMENTS };
enum { OPERATOR_WEIGHT, OPERATOR_RESIDUAL, OPERATOR_ONE, OPERATOR_ROOT };

typedef struct {
    double r, one;
} OfOne;

typedef struct {
    double bb, bc, cc, a, aa, ee, eea;
} BlockSums;

typedef struct {
    const double *x, *centre, *factor, *slope, *shift, *operator_rows;
    const Py_ssize_t *rows;
    double *moments, *xr, *x1, *xx;
    OfOne of_one;
    Py_ssize_t ldx, ld_operator, ld_moments, count, rank, width, ahead, remaining;
} GroupScan;

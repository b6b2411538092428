/* What the vector loops share with their callers. dense.pxd says what each field holds. */
#pragma once

#define SCAN_ROWS 32

enum { MOMENT_XR, MOMENT_XX, MOMENT_A, MOMENT_AA, MOMENT_BB, MOMENT_BC, MOMENT_CC, N_MOMENTS };
enum { OPERATOR_WEIGHT, OPERATOR_RESIDUAL, OPERATOR_ONE, OPERATOR_ROOT };
enum { PANEL_XR = 0, PANEL_X1 = 8, PANEL_XX = 16, PANEL_CELL = 24 };

typedef struct {
    double r, one;
} OfOne;

typedef struct {
    double bb, bc, cc, a, aa, ee, eea;
} BlockSums;

typedef struct {
    const double *x, *centre, *factor, *slope, *shift, *operator_rows;
    const Py_ssize_t *rows;
    double *moments, *panel;
    OfOne of_one;
    Py_ssize_t ldx, ld_operator, ld_moments, ld_panel, count, rank, width, ahead, remaining;
} GroupScan;

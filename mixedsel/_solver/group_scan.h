/* The arguments of `scan_group`: see dense.pxd. */
#pragma once

#define SCAN_ROWS 32

typedef struct {
    const double *x, *centre, *factor, *slope, *shift, *operator_rows, *of_one;
    const Py_ssize_t *rows;
    double *moments, *panel;
    Py_ssize_t ldx, ld_operator, ld_moments, ld_panel, count, rank, width, ahead, remaining;
} GroupScan;

/* The loops of the scan over all columns, for one vector width. dense.pxd says what each computes. */

KERNEL inline void NAMED(add_moment)(double *out, idx ld, vec xr, vec x1, vec xx, OfOne of_one, vec s, vec t) {
    vec b = s * xr + t * of_one.r, c = s * xx + t * x1, a = s * c + t * (s * x1 + t * of_one.one);
    AT(out + MOMENT_XR * ld) += xr;
    AT(out + MOMENT_XX * ld) += xx;
    AT(out + MOMENT_A * ld) += a;
    AT(out + MOMENT_AA * ld) += a * a;
    AT(out + MOMENT_BB * ld) += b * b;
    AT(out + MOMENT_BC * ld) += b * c;
    AT(out + MOMENT_CC * ld) += c * c;
}

KERNEL void NAMED(add_moments)(double *out, idx ld, const double *xr, const double *x1, const double *xx,
                               OfOne of_one, const double *slope, const double *shift, idx width) {
    for (idx j = 0; j < width; j += LANES)
        NAMED(add_moment)(out + j, ld, AT(xr + j), AT(x1 + j), AT(xx + j), of_one, AT(slope + j), AT(shift + j));
}

#define WIDE (LANES == 8 ? 4 : 2)
#define EACH UNROLL for (int v = 0; v < WIDE; v++)

/* xx gains the squares of ROWS rows of U times the tile. In a small group U is lower triangular. */
#define WHITEN(ROWS) do { \
    vec sum[ROWS][WIDE]; \
    for (int r = 0; r < ROWS; r++) EACH sum[r][v] = zero; \
    for (idx i = 0; i < (small ? t + ROWS : count); i++) \
        for (int r = 0; r < ROWS; r++) EACH sum[r][v] += op[i * ldo + OPERATOR_ROOT + t + r] * tile[i][v]; \
    for (int r = 0; r < ROWS; r++) EACH xx[v] += sum[r][v] * sum[r][v]; \
} while (0)

KERNEL void NAMED(scan_group)(const GroupScan *arguments) {
    const GroupScan scan = *arguments; /* a copy, which no store can alias */
    const vec zero = {0};
    const idx count = scan.count, rank = scan.rank, ldo = scan.ld_operator;
    const int small = count == rank;
    const double *op = scan.operator_rows, *rows[SCAN_ROWS], *later[SCAN_ROWS];
    for (idx i = 0; i < count; i++) {
        rows[i] = scan.x + scan.rows[i] * scan.ldx;
        later[i] = scan.x + scan.rows[LESSER(i + scan.ahead, scan.remaining - 1)] * scan.ldx;
    }
    for (idx j = 0; j < scan.width; j += WIDE * LANES) {
        vec tile[SCAN_ROWS][WIDE], xr[WIDE], x1[WIDE], xx[WIDE], plain[WIDE], centre[WIDE], factor[WIDE];
        EACH {
            xr[v] = x1[v] = xx[v] = plain[v] = zero;
            centre[v] = AT(scan.centre + j + v * LANES);
            factor[v] = AT(scan.factor + j + v * LANES);
        }
        for (idx i = 0; i < count; i++) EACH {
            vec value = tile[i][v] = (AT(rows[i] + j + v * LANES) - centre[v]) * factor[v];
            PREFETCH(later[i] + j + v * LANES);
            plain[v] += op[i * ldo + OPERATOR_WEIGHT] * value * value;
            xr[v] += op[i * ldo + OPERATOR_RESIDUAL] * value;
            x1[v] += op[i * ldo + OPERATOR_ONE] * value;
        }
        idx t = 0;
        for (; t + 4 <= rank; t += 4) WHITEN(4);
        for (; t + 2 <= rank; t += 2) WHITEN(2);
        for (; t < rank; t++) WHITEN(1);
        EACH {
            const idx place = j + v * LANES;
            if (!small) xx[v] = plain[v] - xx[v];
            NAMED(add_moment)(scan.moments + place, scan.ld_moments, xr[v], x1[v], xx[v], scan.of_one,
                              AT(scan.slope + place), AT(scan.shift + place));
            if (scan.panel) {
                double *cell = scan.panel + place / 8 * scan.ld_panel + place % 8;
                AT(cell + PANEL_XR) = xr[v];
                AT(cell + PANEL_X1) = x1[v];
                AT(cell + PANEL_XX) = xx[v];
            }
        }
    }
}

KERNEL void NAMED(bound_scores)(double *out, const double *moments, idx ld, double precision, double ridge,
                                double alpha, idx width) {
    for (idx j = 0; j < width; j += LANES) {
        const double *m = moments + j;
        vec d_beta = AT(m + MOMENT_XR * ld) / (AT(m + MOMENT_XX * ld) + (ridge + 1e-300));
        vec fixed = precision * d_beta * AT(m + MOMENT_XR * ld);
        vec e = AT(m + MOMENT_BB * ld) -
                d_beta * (2 * AT(m + MOMENT_BC * ld) - d_beta * AT(m + MOMENT_CC * ld));
        vec excess = precision * e - AT(m + MOMENT_A * ld);
        double *rise = out + j;
        AT(rise) = excess;
        for (int i = 0; i < LANES; i++) rise[i] = rise[i] > 0 ? rise[i] : 0;
        AT(out + j) = fixed / alpha + AT(rise) * AT(rise) / (2 * AT(m + MOMENT_AA * ld) + 1e-300);
    }
}

#undef WIDE

/* The loops of simd.h for one vector width, LANES. dense.pxd says what each computes. */

#define vec NAMED(vector)
#if LANES > 1
typedef double vec __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
#else
typedef double vec;
#endif
#define AT(pointer) (*(vec *)(pointer))
#define KERNEL TARGET static

KERNEL inline double NAMED(total)(vec v) {
    double lane[LANES];
    memcpy(lane, &v, sizeof lane);
    for (int half = LANES / 2; half > 0; half /= 2)
        for (int i = 0; i < half; i++) lane[i] += lane[i + half];
    return lane[0];
}

/* The rows of a matrix are taken in order, or as `index` lists them. */
#define IN_ORDER(row) (row)
#define LISTED(row) index[row]

/* A block of ROWS x VECTORS of the product, held in registers. */
#define BLOCK(ROWS, VECTORS, OUT_ROW, B_ROW) do { \
    vec sum[ROWS][VECTORS]; \
    for (int r = 0; r < ROWS; r++) for (int v = 0; v < VECTORS; v++) sum[r][v] = zero; \
    for (idx t = 0; t < inner; t++) \
        for (int r = 0; r < ROWS; r++) { \
            double left = a[(i + r) * a_row + t * a_column]; \
            for (int v = 0; v < VECTORS; v++) sum[r][v] += left * AT(b + B_ROW(t) * ldb + j + v * LANES); \
        } \
    for (int r = 0; r < ROWS; r++) for (int v = 0; v < VECTORS; v++) { \
        double *place = out + OUT_ROW(i + r) * ld + j + v * LANES; \
        if (sign == 0) AT(place) = sum[r][v]; \
        else AT(place) += sign * sum[r][v]; \
    } \
} while (0)

#define STRIP(ROWS, VECTORS, OUT_ROW, B_ROW) do { \
    idx j = 0; \
    for (; j + VECTORS * LANES <= width; j += VECTORS * LANES) BLOCK(ROWS, VECTORS, OUT_ROW, B_ROW); \
    for (; j + 2 * LANES <= width; j += 2 * LANES) BLOCK(ROWS, 2, OUT_ROW, B_ROW); \
    for (; j < width; j += LANES) BLOCK(ROWS, 1, OUT_ROW, B_ROW); \
} while (0)

#define PRODUCT(OUT_ROW, B_ROW) do { \
    const vec zero = {0}; \
    idx i = 0; \
    for (; i + 4 <= rows; i += 4) STRIP(4, (LANES == 8 ? 4 : 2), OUT_ROW, B_ROW); \
    for (; i + 2 <= rows; i += 2) STRIP(2, 4, OUT_ROW, B_ROW); \
    for (; i < rows; i++) STRIP(1, 4, OUT_ROW, B_ROW); \
} while (0)

KERNEL void NAMED(multiply)(double *out, idx ld, const double *a, idx a_row, idx a_column, const double *b,
                            idx ldb, idx rows, idx inner, idx width, double sign) {
    PRODUCT(IN_ORDER, IN_ORDER);
}

KERNEL void NAMED(multiply_from)(double *out, idx ld, const double *a, idx a_row, idx a_column,
                                 const double *b, idx ldb, const idx *index, idx rows, idx inner, idx width,
                                 double sign) {
    PRODUCT(IN_ORDER, LISTED);
}

KERNEL void NAMED(multiply_into)(double *out, idx ld, const idx *index, const double *a, idx a_row,
                                 idx a_column, const double *b, idx ldb, idx rows, idx inner, idx width,
                                 double sign) {
    PRODUCT(LISTED, IN_ORDER);
}

KERNEL void NAMED(add_gram)(double *out, idx ld, const double *a, idx lda, idx rows, idx size, double sign) {
    for (idx first = 0; first < rows; first += GRAM_ROWS) {
        const double *part = a + first * lda;
        for (idx i = 0; i < size; i += 8)
            NAMED(multiply)(out + i * ld, ld, part + i, 1, lda, part, lda, LESSER(8, size - i),
                            LESSER(GRAM_ROWS, rows - first), i + 8, sign);
    }
}

/* Works on the upper triangle, whose rows are vectors, four rows at a time. */
KERNEL int NAMED(cholesky)(double *a, idx ld, idx size) {
    const idx width = (size + 7) / 8 * 8;
    for (idx i = 0; i < size; i++)
        for (idx j = i + 1; j < width; j++) a[i * ld + j] = j < size ? a[j * ld + i] : 0;
    for (idx top = 0; top < size; top += 4) {
        const idx left = top / 8 * 8, stop = LESSER(top + 4, size);
        NAMED(multiply)(a + top * ld + left, ld, a + top, 1, ld, a + left, ld, stop - top, top, width - left, -1);
        for (idx t = top; t < stop; t++) {
            double *row = a + t * ld;
            if (!(row[t] > 0)) return 0;
            const double scale = 1 / sqrt(row[t]);
            for (idx j = left; j < width; j += LANES) AT(row + j) *= scale;
            for (idx i = t + 1; i < stop; i++) {
                const double ratio = row[i];
                for (idx j = left; j < width; j += LANES) AT(a + i * ld + j) -= ratio * AT(row + j);
            }
        }
    }
    for (idx i = 0; i < size; i++)
        for (idx j = 0; j < i; j++) a[i * ld + j] = a[j * ld + i];
    return 1;
}

KERNEL void NAMED(gather)(double *__restrict out, idx ld, const double *x, idx ldx, const idx *rows,
                          idx n_rows, idx remaining, const idx *__restrict columns, idx count,
                          const double *__restrict centre, const double *__restrict factor) {
    for (idx i = 0; i < n_rows; i++, out += ld) {
        const double *__restrict row = x + rows[i] * ldx;
        const double *later = x + rows[LESSER(i + ROWS_AHEAD, remaining - 1)] * ldx;
        if (columns) {
            /* The processor cannot foresee scattered reads. A short row takes fewer requests whole. */
            if (ldx <= 8 * count) for (idx j = 0; j < ldx; j += 8) PREFETCH(later + j);
            else for (idx j = 0; j < count; j++) PREFETCH(later + columns[j]);
            for (idx j = 0; j < count; j++) out[j] = (row[columns[j]] - centre[j]) * factor[j];
        } else {
            idx j = 0;
            for (; j + LANES <= count; j += LANES) {
                PREFETCH(later + j);
                AT(out + j) = (AT(row + j) - AT(centre + j)) * AT(factor + j);
            }
            for (; j < count; j++) out[j] = (row[j] - centre[j]) * factor[j];
        }
    }
}

KERNEL void NAMED(add_squares)(double *out, const double *a, idx ld, const double *weight, idx step,
                               idx rows, idx width) {
    for (idx j = 0; j < width; j += LANES) {
        vec sum = AT(out + j);
        for (idx i = 0; i < rows; i++) sum += weight[i * step] * AT(a + i * ld + j) * AT(a + i * ld + j);
        AT(out + j) = sum;
    }
}

KERNEL void NAMED(row_dots)(double *out, const double *a, idx ld, const double *v, idx rows, idx width) {
    for (idx i = 0; i < rows; i++) {
        vec sum = {0};
        for (idx j = 0; j < width; j += LANES) sum += AT(a + i * ld + j) * AT(v + j);
        out[i] = NAMED(total)(sum);
    }
}

KERNEL void NAMED(scale_rows)(double *out, idx ld, const double *a, idx lda, const double *factor, idx rows,
                              idx width) {
    for (idx i = 0; i < rows; i++)
        for (idx j = 0; j < width; j += LANES) AT(out + i * ld + j) = factor[i] * AT(a + i * lda + j);
}

KERNEL void NAMED(add_rows)(double *out, idx ld, const double *a, idx lda, const double *factor, idx rows,
                            idx width) {
    for (idx i = 0; i < rows; i++)
        for (idx j = 0; j < width; j += LANES) AT(out + i * ld + j) += factor[i] * AT(a + i * lda + j);
}

/* Runs the body on the columns in pieces of `vectors` from j, few enough to stay in registers. */
#define BY_PIECES(BODY) do { \
    idx j = 0; \
    for (; j + 4 * LANES <= width; j += 4 * LANES) { enum { vectors = 4 }; BODY } \
    for (; j + 2 * LANES <= width; j += 2 * LANES) { enum { vectors = 2 }; BODY } \
    for (; j < width; j += LANES) { enum { vectors = 1 }; BODY } \
} while (0)

/* A run of rows that go to the same place is summed in registers. */
KERNEL void NAMED(scatter_rows)(double *out, idx ld, const idx *index, idx origin, const double *factor,
                                idx each, const double *a, idx lda, idx rows, idx width) {
    for (idx t = 0; t < each; t++) BY_PIECES(
        for (idx i = 0; i < rows;) {
            const idx place = index[i * each + t];
            double *target = out + (place - origin) * ld + j;
            vec sum[vectors];
            for (int v = 0; v < vectors; v++) sum[v] = AT(target + v * LANES);
            do {
                for (int v = 0; v < vectors; v++)
                    sum[v] += factor[i * each + t] * AT(a + i * lda + j + v * LANES);
            } while (++i < rows && index[i * each + t] == place);
            for (int v = 0; v < vectors; v++) AT(target + v * LANES) = sum[v];
        }
    );
}

KERNEL void NAMED(subtract_rows)(double *out, idx ld, const idx *index, idx origin, const double *factor,
                                 idx each, const double *a, idx lda, idx rows, idx width) {
    BY_PIECES(
        for (idx i = 0; i < rows; i++) {
            vec rest[vectors];
            for (int v = 0; v < vectors; v++) rest[v] = AT(out + i * ld + j + v * LANES);
            for (idx t = i * each; t < (i + 1) * each; t++) {
                const double *source = a + (index[t] - origin) * lda + j;
                for (int v = 0; v < vectors; v++) rest[v] -= factor[t] * AT(source + v * LANES);
            }
            for (int v = 0; v < vectors; v++) AT(out + i * ld + j + v * LANES) = rest[v];
        }
    );
}

KERNEL void NAMED(scale_columns)(double *a, idx ld, const double *factor, idx rows, idx width) {
    for (idx i = 0; i < rows; i++)
        for (idx j = 0; j < width; j += LANES) AT(a + i * ld + j) *= AT(factor + j);
}

/* Gaussian elimination on [I + a | I] leaves the inverse of the unit triangular factor on the right. */
KERNEL double NAMED(inverse_factor)(double *out, double *a, idx ld, idx size) {
    const vec zero = {0};
    double log_det = 0, product = 1;
    for (idx i = 0; i < size; i++) {
        for (idx j = 0; j < size; j += LANES) AT(out + i * ld + j) = zero;
        out[i * ld + i] = 1;
    }
    for (idx t = 0; t < size; t++) {
        double *upper = a + t * ld, *lower = out + t * ld;
        double pivot = upper[t] > 0 ? 1 + upper[t] : 1, inverse = 1 / pivot, root = sqrt(inverse);
        for (idx i = t + 1; i < size; i++) {
            double ratio = upper[i] * inverse;
            for (idx j = i / LANES * LANES; j < size; j += LANES) AT(a + i * ld + j) -= ratio * AT(upper + j);
            for (idx j = 0; j <= t; j += LANES) AT(out + i * ld + j) -= ratio * AT(lower + j);
        }
        for (idx j = 0; j <= t; j += LANES) AT(lower + j) *= root;
        product *= pivot;
        if (product > 1e150) log_det += log(product), product = 1;
    }
    return log_det + log(product);
}

KERNEL void NAMED(add_curvature)(double *expected, double *observed, idx ld, const double *a, idx lda,
                                 const double *v, idx rows, idx width) {
    for (idx i = 0; i < rows; i++)
        for (idx j = 0; j < width; j += LANES) {
            vec entry = AT(a + i * lda + j);
            AT(expected + i * ld + j) += entry * entry;
            AT(observed + i * ld + j) += v[i] * AT(v + j) * entry;
        }
}

KERNEL void NAMED(block_sums)(BlockSums *out, const double *a, const double *b, const double *c, idx width,
                              double d_gamma, double d_beta) {
    vec bb = {0}, bc = {0}, cc = {0}, sum_a = {0}, aa = {0}, ee = {0}, eea = {0};
    for (idx i = 0; i < width; i += LANES) {
        vec d = 1 / (1 + d_gamma * AT(a + i)), ad = AT(a + i) * d, bd = AT(b + i) * d, cd = AT(c + i) * d;
        vec e = bd - d_beta * cd;
        bb += bd * AT(b + i);
        bc += bd * AT(c + i);
        cc += cd * AT(c + i);
        sum_a += ad;
        aa += ad * ad;
        ee += e * e;
        eea += e * e * ad;
    }
    out->bb = NAMED(total)(bb), out->bc = NAMED(total)(bc), out->cc = NAMED(total)(cc);
    out->a = NAMED(total)(sum_a), out->aa = NAMED(total)(aa);
    out->ee = NAMED(total)(ee), out->eea = NAMED(total)(eea);
}

#include "simd_scan.h"

#undef vec
#undef LANES
#undef TARGET

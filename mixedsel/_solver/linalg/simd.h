/* The innermost loops, compiled once for each vector width and chosen at run time.
 *
 * Matrices are row-major with a row stride `ld`. A `width` is a multiple of 8, so that no loop has a
 * remainder: callers pad their rows.
 */
#include <math.h>
#include <stddef.h>
#include <string.h>

#include "simd_types.h"

typedef Py_ssize_t idx;

#if defined(__GNUC__)
#define PREFETCH(pointer) __builtin_prefetch(pointer, 0, 2)
#define UNROLL _Pragma("GCC unroll 4")
#else
#define PREFETCH(pointer)
#define UNROLL
#endif
#define GRAM_ROWS 48 /* so many rows of a small matrix stay in the first-level cache */
#define ROWS_AHEAD 8 /* rows prefetched: enough to cover a read from memory */
#define LESSER(a, b) ((a) < (b) ? (a) : (b))
#define JOIN_(name, lanes) name##_##lanes
#define JOIN(name, lanes) JOIN_(name, lanes)
#define NAMED(name) JOIN(name, LANES)

#if defined(__GNUC__) && defined(__x86_64__)
#define LANES 8
#define TARGET __attribute__((target("avx512f,avx2,fma")))
#include "simd_loops.h"
#define LANES 4
#define TARGET __attribute__((target("avx2,fma")))
#include "simd_loops.h"
#define WIDEST (__builtin_cpu_supports("avx512f") ? 8 : \
                __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") ? 4 : 2)
#define CHOOSE(name) (simd_lanes == 8 ? name##_8 : simd_lanes == 4 ? name##_4 : name##_2)
#elif defined(__GNUC__)
#define WIDEST 2
#define CHOOSE(name) name##_2
#else
#define WIDEST 1
#define CHOOSE(name) name##_1
#endif

#if defined(__GNUC__)
#define LANES 2
#else
#define LANES 1
#endif
#define TARGET
#include "simd_loops.h"

static int simd_lanes;

#define simd_multiply CHOOSE(multiply)
#define simd_multiply_from CHOOSE(multiply_from)
#define simd_multiply_into CHOOSE(multiply_into)
#define simd_gather CHOOSE(gather)
#define simd_add_squares CHOOSE(add_squares)
#define simd_row_dots CHOOSE(row_dots)
#define simd_scale_rows CHOOSE(scale_rows)
#define simd_scale_columns CHOOSE(scale_columns)
#define simd_inverse_factor CHOOSE(inverse_factor)
#define simd_add_curvature CHOOSE(add_curvature)
#define simd_add_moments CHOOSE(add_moments)
#define simd_block_sums CHOOSE(block_sums)
#define simd_add_gram CHOOSE(add_gram)
#define simd_cholesky CHOOSE(cholesky)
#define simd_add_rows CHOOSE(add_rows)
#define simd_scan_group CHOOSE(scan_group)
#define simd_bound_scores CHOOSE(bound_scores)
#define simd_scatter_rows CHOOSE(scatter_rows)
#define simd_subtract_rows CHOOSE(subtract_rows)

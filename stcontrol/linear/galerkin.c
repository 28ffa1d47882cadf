/* R A P for a matrix A of blocks with ENTRIES numbers, and scalar matrices R and P.
 *
 * Each row of R A is summed and then used at once, so that product is never stored.
 */
#include <stddef.h>

typedef struct {
    const INDEX *starts, *columns;
    double *values;
} Rows;

/* A is `own` beside `other`, whose columns come after the `owned` ones. `near` and `sums` have room
 * for a row of R A, and `slots` and `places` are −1 for each row and each column of P. */
typedef struct {
    long rows, owned;
    Rows restriction, own, other, interpolation;
    INDEX *slots, *near, *places;
    double *sums;
} Product;

static inline __attribute__((always_inline)) long gather(const Product *k, long row, int width) {
    long count = 0;
    for (long r = k->restriction.starts[row]; r < k->restriction.starts[row + 1]; r++) {
        const INDEX fine = k->restriction.columns[r];
        const double weight = k->restriction.values[r];
        for (int is_other = 0; is_other < (k->other.starts ? 2 : 1); is_other++) {
            const Rows a = is_other ? k->other : k->own;
            for (long n = a.starts[fine], end = a.starts[fine + 1]; n < end; n++) {
                const INDEX column = a.columns[n] + is_other * k->owned;
                if (k->slots[column] < 0) {
                    for (int e = 0; e < width; e++) k->sums[count * width + e] = 0;
                    k->near[count] = column;
                    k->slots[column] = count++;
                }
                double *restrict sum = k->sums + (size_t)k->slots[column] * width;
                const double *restrict block = a.values + n * width;
                for (int e = 0; e < width; e++) sum[e] += weight * block[e];
            }
        }
    }
    for (long i = 0; i < count; i++) k->slots[k->near[i]] = -1;
    return count;
}

/* Write where the rows of the product start, and their columns if there is room for those. */
void pattern(const Product *k, INDEX *starts, INDEX *columns) {
    const Rows p = k->interpolation;
    long filled = starts[0] = 0;
    for (long row = 0; row < k->rows; row++) {
        for (long i = 0, count = gather(k, row, 0); i < count; i++)
            for (long n = p.starts[k->near[i]]; n < p.starts[k->near[i] + 1]; n++) {
                if (k->places[p.columns[n]] == row) continue;
                k->places[p.columns[n]] = row;
                if (columns) columns[filled] = p.columns[n];
                filled++;
            }
        starts[row + 1] = filled;
    }
}

/* Add the product to `values`. */
void multiply(const Product *k, const INDEX *starts, const INDEX *columns, double *values) {
    const Rows p = k->interpolation;
    for (long row = 0; row < k->rows; row++) {
        for (long n = starts[row]; n < starts[row + 1]; n++) k->places[columns[n]] = n;
        for (long i = 0, count = gather(k, row, ENTRIES); i < count; i++)
            for (long n = p.starts[k->near[i]], end = p.starts[k->near[i] + 1]; n < end; n++) {
                double *restrict block = values + (size_t)k->places[p.columns[n]] * ENTRIES;
                const double *restrict sum = k->sums + i * ENTRIES, weight = p.values[n];
                for (int e = 0; e < ENTRIES; e++) block[e] += weight * sum[e];
            }
    }
}

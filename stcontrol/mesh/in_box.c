/* The hats of a box's Kuhn mesh that do not vanish at each of some points, as compressed rows.
 *
 * The `grid` has the lowest corner, the steps and their number along each of the AXES.
 */
#include <math.h>

#define ROUND_OFF 1e-11 /* Smaller weights would only fill the multigrid's matrices. */

void hats(long count, const double *points, const double (*grid)[AXES], INDEX *starts, INDEX *columns,
          double *weights) {
    long filled = starts[0] = 0;
    for (long i = 0; i < count; i++) {
        double offsets[AXES + 2] = {1}; /* In its little box, falling, between one and zero. */
        long strides[AXES + 2] = {0}, vertex = 0, stride = 1;
        for (int a = 0; a < AXES; stride *= grid[2][a++] + 1) {
            const double at = fmin(fmax((points[i * AXES + a] - grid[0][a]) / grid[1][a], 0), grid[2][a]);
            const long corner = fmin(at, grid[2][a] - 1);
            int k = a + 1;
            for (; k > 1 && offsets[k - 1] < at - corner; k--)
                offsets[k] = offsets[k - 1], strides[k] = strides[k - 1];
            offsets[k] = at - corner, strides[k] = stride, vertex += corner * stride;
        }
        for (int k = 0; k <= AXES; vertex += strides[++k])
            if (offsets[k] - offsets[k + 1] > ROUND_OFF)
                columns[filled] = vertex, weights[filled++] = offsets[k] - offsets[k + 1];
        starts[i + 1] = filled;
    }
}

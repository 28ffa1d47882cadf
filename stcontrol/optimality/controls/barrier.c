/* The barrier's work on each of `count` parts. barrier.py explains the names.
 *
 * The first `positive` parts count towards their `pieces`, and the others against them. `slacks` and
 * `multipliers` have those of the lower bounds, and then those of the upper.
 */
#include <math.h>

#define EACH_PART(i) for (long i = 0, count = k->count; i < count; i++)

typedef struct {
    long count, positive;
    const INDEX *pieces;
    const double *low, *rho, *measures, *shares; /* ν counts by a part's share. */
} Parts;

static inline double larger(double a, double b) { return a > b ? a : b; }

/* By what to divide a change, so that it leaves the share `central` of a value.
 *
 * That share makes a slack times its new multiplier ν, so a part that overshoots lands on the central
 * path, and does not jam the next step. Any value may be halved.
 */
static inline double excess(double value, double change, double central) {
    return larger(1, -change / (larger(1 - central, 0.5) * value));
}

/* δy, short of the bound towards which it moves. */
static inline double stopped(double nu, double above, double below, double alpha, double beta, double dy) {
    const double pushed = nu + (dy < 0 ? alpha : beta) * fabs(dy);
    return dy / excess(dy < 0 ? above : below, -fabs(dy), nu / pushed);
}

void moved(const Parts *k, double nu, const double *slacks, const double *multipliers, const double *dy,
           double *restrict found) {
    EACH_PART(i) {
        const double above = slacks[i], below = slacks[count + i];
        const double move = stopped(nu * k->shares[i], above, below, multipliers[i], multipliers[count + i], dy[i]);
        found[i] = above + move, found[count + i] = below - move;
    }
}

/* Newton's step of the multipliers, which stop short of zero. The slacks have moved to `after`. */
void follow(const Parts *k, double nu, const double *slacks, const double *after, const double *dy,
            double *restrict multipliers) {
    for (int side = 0; side < 2; side++) EACH_PART(i) {
        const long n = side * count + i;
        const double own = multipliers[n], wanted = nu * k->shares[i];
        const double change = (wanted - own * (side ? -dy[i] : dy[i])) / slacks[n] - own;
        multipliers[n] = own + change / excess(own, change, wanted / (after[n] * own));
    }
}

/* That of ρ y²/2 and the logarithms, from `slacks` to `after`. δy goes into `dy`. */
void rise(const Parts *k, double nu, const double *slacks, const double *after, double *restrict dy,
          double *total) {
    double sum = 0;
    EACH_PART(i) {
        dy[i] = after[i] - slacks[i];
        const double ratio = after[i] / slacks[i] * (after[count + i] / slacks[count + i]);
        sum += k->measures[i] * (k->rho[i] * (k->low[i] + slacks[i] + dy[i] / 2) * dy[i] - nu * k->shares[i] * log(ratio));
    }
    *total = sum;
}

/* The first derivative of those, and the second that the primal–dual method takes. */
void derivatives(const Parts *k, double nu, const double *slacks, const double *multipliers,
                 double *restrict first, double *restrict second) {
    EACH_PART(i) {
        const double of_above = 1 / slacks[i], of_below = 1 / slacks[count + i];
        first[i] = k->rho[i] * (k->low[i] + slacks[i]) + nu * k->shares[i] * (of_below - of_above);
        second[i] = k->rho[i] + multipliers[i] * of_above + multipliers[count + i] * of_below;
    }
}

/* Add the values of the parts to their pieces, those of the negative ones times `sign`. */
void by_piece(const Parts *k, const double *values, double sign, double *restrict sums) {
    EACH_PART(i) sums[k->pieces[i]] += i < k->positive ? values[i] : sign * values[i];
}

/* Give each part `factor` times the value of its piece, with its sign. */
void by_part(const Parts *k, const double *values, double factor, double *restrict found) {
    EACH_PART(i) found[i] = (i < k->positive ? factor : -factor) * values[k->pieces[i]];
}

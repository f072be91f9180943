/* Step lengths by trial factorisations. They are picked from a ladder that is fine near 0 and near 1. */
#ifndef LMI_LADDER_H
#define LMI_LADDER_H

#include "dense.h"

enum { RUNGS = 64 };
static double ladder[RUNGS];

static void build_ladder(void) {
    for (int k = 0; k < RUNGS - 1; k++) {
        ladder[k] = 1 / (1 + exp(8.5 - 0.25 * k));
    }
    ladder[RUNGS - 1] = 1;
}

/* Leave in `out` the factor of base + length·direction, if that is definite. A base of NULL is I. */
static bool factor_after(const double *base, const double *direction, double length, Index r, double *out) {
    for (Index i = 0; i < r * r; i++) {
        out[i] = length * direction[i] + (base ? base[i] : 0);
    }
    add_to_diagonal(out, r, base ? 0 : 1);
    return cholesky(out, r);
}

/* Return the highest rung, up to `high`, that goes no more than `fraction` of the way to the boundary, or -1. */
static int highest_rung(const double *base, const double *direction, Index r, double fraction, int high, double *work) {
    int low = -1; /* a rung that is known to hold */
    for (int rung = high, reach = 2; low < high; reach *= 4) {
        if (factor_after(base, direction, ladder[rung] / fraction, r, work)) {
            low = rung;
        } else {
            high = rung - 1;
        }
        int middle = (low + high + 1) / 2;
        rung = high + 1 - reach > middle && reach < RUNGS ? high + 1 - reach : middle;
    }
    return high;
}

#endif

/* The factor of the Stein operator. `factorised` in lmi/solvers/joint/stein.py is the reference, and has the theory. */
#ifndef LMI_SPECTRAL_H
#define LMI_SPECTRAL_H

#include "complement.h"

enum { MOST_DOUBLINGS = 30 };
static const double FAINT = 3e-4, INPUT_WEIGHT = 0.01;

/* In the basis `turn`, Ψ = [I 0; b' I]·diag(diagonal)·[I b; 0 I]. Each peak is the largest term of a Gram matrix. */
typedef struct {
    Matrix turn, b, peaks;
    double *diagonal;
} Factor;

/* Replace G₀ by the largest Ψ with Ψ + G₁'·Ψ⁻¹·G₁ = G₀, by cyclic reduction (Meini 2002). G₁ is used up. */
static bool spectral_factor(Matrix Psi, Matrix G1, Scratch scratch) {
    Matrix middle = scaled(&scratch, 1, Psi), root = fresh(&scratch, Psi.rows, Psi.rows);
    bool settled = false;
    for (int turn = 0; turn < MOST_DOUBLINGS && !settled; turn++) {
        Scratch own = scratch;
        if (!inverse_root(middle, root, own)) {
            return false;
        }
        Matrix ahead = times(&own, root, G1), behind = times(&own, root, T(G1)), drop = times(&own, T(ahead), ahead);
        add(Psi, -1, drop);
        add(middle, -1, drop);
        product(middle, -1, T(behind), behind, 1);
        product(G1, 1, T(behind), ahead, 0);
        settled = true;
        for (Index i = 0; i < Psi.rows; i++) {
            settled = settled && *cell(drop, i, i) < 1e-9 * *cell(Psi, i, i);
        }
    }
    return true;
}

/* Give the largest term of an inequality's Gram matrix, and add a trace of the rest to G₀ if it acts on X alone. */
static bool split_peak(Matrix factor, Index n, double *peak, Matrix G0, Scratch scratch) {
    Matrix needed = needed_columns(factor, n), vectors = times(&scratch, T(needed), needed);
    Index size = vectors.rows;
    double *values = numbers(&scratch, size);
    if (!eigenvectors(vectors, values, scratch)) {
        return false;
    }
    accumulate(peak, sqrt(values[size - 1]), cell(vectors, size - 1, 0), size);
    values[size - 1] = values[larger(size - 2, 0)];
    if (size == n) {
        product(part(G0, 0, 0, n, n), FAINT, T(vectors), row_scaled(&scratch, values, vectors), 1);
    }
    return true;
}

/* The inputs' block takes no part in the recursion, so it is eliminated first and stays as it is. */
static bool states_block(Matrix G0, Matrix G1, Matrix Psi, Scratch scratch) {
    Index n = Psi.rows, m = G0.rows - n;
    Matrix root = fresh(&scratch, m, m), reduced = scaled(&scratch, 1, rows_of(G1, 0, n));
    if (!inverse_root(part(G0, n, n, m, m), root, scratch)) {
        return false;
    }
    Matrix crossed = times(&scratch, root, part(G0, n, 0, m, n)), pulled = times(&scratch, root, rows_of(G1, n, m));
    set(Psi, 1, part(G0, 0, 0, n, n));
    product(Psi, -1, T(crossed), crossed, 1);
    product(Psi, -1, T(pulled), pulled, 1);
    product(reduced, -1, T(crossed), pulled, 1);
    bool found = spectral_factor(Psi, reduced, scratch);
    product(Psi, 1, T(crossed), crossed, 1);
    return found;
}

static bool find_factor(Factor *factor, const Joint *joint, Index n, Scratch *kept) {
    Index p = joint->p, m = p - n, count = 0;
    *factor = (Factor){fresh(kept, p, p), fresh(kept, n, m), zeros(kept, joint->count, p), numbers(kept, p)};
    Scratch scratch = *kept;
    const Inequality *vertex = joint->inequalities;
    Matrix split = T(completed(&scratch, rows_of(joint->basis, 0, n)));
    Matrix sum = scaled(&scratch, 0.5, vertex->R), difference = scaled(&scratch, 0.5, vertex->R);
    add(sum, 0.5, vertex->L);
    add(difference, -0.5, vertex->L);
    Matrix E = times(&scratch, sum, columns_of(split, 0, n)), F = times(&scratch, difference, split);
    Matrix G0 = times(&scratch, T(F), F), peaks = zeros(&scratch, joint->count, p);
    product(part(G0, 0, 0, n, n), 1, T(E), E, 1);
    for (Index i = 0; i < p; i++) {
        *cell(G0, i, i) += i < n ? FAINT : INPUT_WEIGHT;
    }
    for (const Inequality *q = vertex + 1; q < vertex + joint->count; q++) {
        Scratch own = scratch;
        if (q->L.rows > 1) {
            Matrix turned = times(&own, q->L, split);
            if (!split_peak(turned, n, cell(peaks, count++, 0), G0, own)) {
                return false;
            }
        }
    }
    double *psi = factor->diagonal, *rest = psi + n;
    Matrix on_x = fresh(&scratch, n, n), G1 = times(&scratch, T(F), E);
    if (!states_block(G0, G1, on_x, scratch) || !eigenvectors(on_x, psi, scratch) || !(psi[0] > 0)) {
        return false;
    }
    Matrix crossed = times(&scratch, on_x, part(G0, 0, n, n, m)), divided = fresh(&scratch, n, m);
    for (Index i = 0; i < n; i++) {
        set(rows_of(divided, i, 1), 1 / psi[i], rows_of(crossed, i, 1));
    }
    Matrix on_u = scaled(&scratch, 1, part(G0, n, n, m, m)), rotation = zeros(&scratch, p, p);
    product(on_u, -1, T(crossed), divided, 1);
    if (!eigenvectors(on_u, rest, scratch)) {
        return false;
    }
    for (Index i = 0; i < m; i++) {
        rest[i] = fmax(rest[i], INPUT_WEIGHT);
    }
    set(part(rotation, 0, 0, n, n), 1, T(on_x));
    set(part(rotation, n, n, m, m), 1, T(on_u));
    product(factor->b, 1, divided, T(on_u), 0);
    product(factor->turn, 1, split, rotation, 0);
    factor->peaks.rows = count;
    product(factor->peaks, 1, rows_of(peaks, 0, count), rotation, 0);
    return true;
}

#endif

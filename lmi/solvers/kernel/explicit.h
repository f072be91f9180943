/* A general problem with nearly orthonormal coefficients. `DenseProgram` in lmi/solvers/dense.py is the reference.

   Each row of the data is a set, packed: its lower triangles, with √2 on the entries off the diagonal. */
#ifndef LMI_EXPLICIT_H
#define LMI_EXPLICIT_H

#include "cones.h"

/* Rows that are rescaled together, which stay in the cache. */
enum { ROWS_AT_ONCE = 32 };
static const double ROOT_TWO = 1.4142135623730951;
/* The rows are made orthonormal again once the diagonal of their Gram matrix's factor spreads wider than this. */
static const double WIDEST_SPREAD = 30;

typedef struct {
    Program program;
    Matrix data; /* the constant, then the coefficients of each unknown */
    Matrix basis, z;
    Matrix factor; /* of the coefficients' Gram matrix, which is the Schur complement */
    double dual_room;
} Explicit;

static inline void to_triangle(const double *square, Index r, double *triangle) {
    for (Index i = 0; i < r; i++) {
        for (Index j = 0; j < i; j++) {
            *triangle++ = ROOT_TWO * square[i * r + j];
        }
        *triangle++ = square[i * r + i];
    }
}

static inline void to_square(const double *triangle, Index r, double *square) {
    for (Index i = 0; i < r; i++) {
        for (Index j = 0; j < i; j++) {
            square[i * r + j] = square[j * r + i] = *triangle++ * (ROOT_TWO / 2);
        }
        square[i * r + i] = *triangle++;
    }
}

static inline Matrix coefficients_of(const Explicit *self) { return rows_of(self->data, 1, self->program.size); }

static void explicit_apply(const Program *program, double *y, double constant, double *out, Scratch scratch) {
    const Explicit *self = (const Explicit *)program;
    double *packed = scaled(&scratch, constant, rows_of(self->data, 0, 1)).at;
    add_image(packed, T(coefficients_of(self)), y);
    for (const Cone *cone = program->cones; cone < program->cones + program->count; cone++) {
        to_square(packed, cone->order, out + cone->offset);
        packed += cone->order * (cone->order + 1) / 2;
    }
}

static void explicit_adjoint(const Program *program, double *matrices, double *out, Scratch scratch) {
    const Explicit *self = (const Explicit *)program;
    double *packed = numbers(&scratch, self->data.columns), *next = packed;
    for (const Cone *cone = program->cones; cone < program->cones + program->count; cone++) {
        to_triangle(matrices + cone->offset, cone->order, next);
        next += cone->order * (cone->order + 1) / 2;
    }
    clear(out, program->size);
    add_image(out, coefficients_of(self), packed);
}

static bool explicit_solve(Program *program, double *right, double energy, bool final, double *dy, Scratch scratch) {
    (void)energy, (void) final, (void)scratch;
    copy(dy, right, program->size);
    substitute(((Explicit *)program)->factor.at, program->size, dy);
    return true;
}

static bool explicit_dual_is_feasible(const Program *program, double *residual, Scratch scratch) {
    double *changes = numbers(&scratch, program->total);
    substitute(((const Explicit *)program)->factor.at, program->size, residual);
    explicit_apply(program, residual, 0, changes, scratch);
    return all_stay_inside(program, 2 * ((const Explicit *)program)->dual_room, changes, scratch);
}

/* Replace the packed matrix F in each row by G'·F·G. */
static void rescale_rows(Matrix triangles, Matrix G, Scratch scratch) {
    Index r = G.rows;
    Matrix squares = fresh(&scratch, triangles.rows * r, r), halfway = fresh(&scratch, triangles.rows * r, r);
    for (Index k = 0; k < triangles.rows; k++) {
        to_square(cell(triangles, k, 0), r, cell(squares, k * r, 0));
    }
    product(halfway, 1, squares, G, 0);
    for (Index k = 0; k < triangles.rows; k++) {
        set(rows_of(squares, k * r, r), 1, T(rows_of(halfway, k * r, r)));
    }
    product(halfway, 1, squares, G, 0);
    for (Index k = 0; k < triangles.rows; k++) {
        to_triangle(cell(halfway, k * r, 0), r, cell(triangles, k, 0));
    }
}

/* One step changes the scaling only a little, so the Cholesky factor of the Gram matrix serves. */
static bool factorise_rows(Explicit *self, Scratch scratch) {
    Index m = self->program.size;
    Matrix L = self->factor, turn = fresh(&scratch, m, m);
    for (int pass = 0; pass < 3; pass++) {
        lower_gram(coefficients_of(self), L);
        if (!cholesky(L.at, m)) {
            return false;
        }
        double least = INFINITY, greatest = 0;
        for (Index i = 0; i < m; i++) {
            least = fmin(least, *cell(L, i, i));
            greatest = fmax(greatest, *cell(L, i, i));
        }
        if (greatest <= WIDEST_SPREAD * least) {
            return true;
        }
        invert_lower(L.at, m, turn.at);
        lower_times(turn, coefficients_of(self));
        lower_times(turn, self->basis);
        lower_times(turn, matrix_at(self->program.cost, m, 1));
        if (greatest <= WIDEST_SPREAD * WIDEST_SPREAD * least) { /* or else one pass leaves too much rounding */
            break;
        }
    }
    clear(L.at, m * m);
    add_to_diagonal(L.at, m, 1);
    return true;
}

static bool explicit_advance(Program *program, double *dy, double *changes, double *turns, Scratch scratch) {
    (void)turns;
    Explicit *self = (Explicit *)program;
    add_image(self->data.at, T(coefficients_of(self)), dy);
    add_image(self->z.at, T(self->basis), dy);
    program->offset += dot(program->cost, dy, program->size);
    for (Index first = 0; first < self->data.rows; first += ROWS_AT_ONCE) {
        Index count = smaller(ROWS_AT_ONCE, self->data.rows - first), left = 0;
        for (const Cone *cone = program->cones; cone < program->cones + program->count; cone++) {
            Index width = cone->order * (cone->order + 1) / 2;
            rescale_rows(part(self->data, first, left, count, width), of_cone(changes, cone), scratch);
            left += width;
        }
    }
    return factorise_rows(self, scratch);
}

#endif

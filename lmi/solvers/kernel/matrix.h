/* Views of matrices, and the scratch memory that they are cut from. */
#ifndef LMI_MATRIX_H
#define LMI_MATRIX_H

#include <setjmp.h>

#include "dense.h"

enum { ALIGNMENT = 8 };

/* A function that takes this by value leaves nothing behind. One that takes a pointer keeps what it cuts. */
typedef struct {
    double *next, *end;
    jmp_buf *full;
} Scratch;

/* `flipped` says that the memory holds the transpose. */
typedef struct {
    double *at;
    Index rows, columns, stride;
    bool flipped;
} Matrix;

static inline Index larger(Index a, Index b) { return a > b ? a : b; }

static inline Index smaller(Index a, Index b) { return a < b ? a : b; }

static inline Index aligned(Index count) { return (count + ALIGNMENT - 1) / ALIGNMENT * ALIGNMENT; }

static inline double *numbers(Scratch *scratch, Index count) {
    if (aligned(count) > scratch->end - scratch->next) {
        longjmp(*scratch->full, 1);
    }
    double *piece = scratch->next;
    scratch->next += aligned(count);
    return piece;
}

static inline void *records(Scratch *scratch, Index count, size_t bytes) {
    return numbers(scratch, count * (Index)bytes / (Index)sizeof(double) + 1);
}

static inline Matrix matrix_at(double *at, Index rows, Index columns) {
    return (Matrix){at, rows, columns, columns, false};
}

static inline Matrix fresh(Scratch *scratch, Index rows, Index columns) {
    return matrix_at(numbers(scratch, rows * columns), rows, columns);
}

static inline Matrix zeros(Scratch *scratch, Index rows, Index columns) {
    Matrix A = fresh(scratch, rows, columns);
    clear(A.at, rows * columns);
    return A;
}

static inline double *cell(Matrix A, Index i, Index j) {
    return A.at + (A.flipped ? j * A.stride + i : i * A.stride + j);
}

static inline Matrix T(Matrix A) { return (Matrix){A.at, A.columns, A.rows, A.stride, !A.flipped}; }

static inline Matrix part(Matrix A, Index top, Index left, Index rows, Index columns) {
    return (Matrix){cell(A, top, left), rows, columns, A.stride, A.flipped};
}

static inline Matrix rows_of(Matrix A, Index first, Index count) { return part(A, first, 0, count, A.columns); }

static inline Matrix columns_of(Matrix A, Index first, Index count) { return part(A, 0, first, A.rows, count); }

/* C += scale·A */
static inline void add(Matrix C, double scale, Matrix A) {
    for (Index i = 0; i < C.rows; i++) {
        for (Index j = 0; j < C.columns; j++) {
            *cell(C, i, j) += scale * *cell(A, i, j);
        }
    }
}

/* C = scale·A */
static inline void set(Matrix C, double scale, Matrix A) {
    for (Index i = 0; i < C.rows; i++) {
        for (Index j = 0; j < C.columns; j++) {
            *cell(C, i, j) = scale * *cell(A, i, j);
        }
    }
}

static inline Matrix scaled(Scratch *scratch, double scale, Matrix A) {
    Matrix C = fresh(scratch, A.rows, A.columns);
    set(C, scale, A);
    return C;
}

/* C = scale·A·B + keep·C, where C is not flipped and keep is 0 or 1. */
static inline void product(Matrix C, double scale, Matrix A, Matrix B, double keep) {
    multiply(A.flipped ? 'T' : 'N', B.flipped ? 'T' : 'N', C.rows, C.columns, A.columns, scale, A.at, A.stride, B.at,
             B.stride, keep, C.at, C.stride);
}

static inline Matrix times(Scratch *scratch, Matrix A, Matrix B) {
    Matrix C = fresh(scratch, A.rows, B.columns);
    product(C, 1, A, B, 0);
    return C;
}

/* C += scale·A·X·B */
static inline void add_sandwich(Matrix C, double scale, Matrix A, Matrix X, Matrix B, Scratch scratch) {
    product(C, scale, times(&scratch, A, X), B, 1);
}

/* y += A·x */
static inline void add_image(double *y, Matrix A, double *x) {
    int rows = (int)A.rows, columns = (int)A.columns, stride = (int)A.stride, step = 1;
    double one = 1;
    if (rows && columns && A.flipped) {
        blas.gemv("N", &rows, &columns, &one, A.at, &stride, x, &step, &one, y, &step);
    } else if (rows && columns) {
        blas.gemv("T", &columns, &rows, &one, A.at, &stride, x, &step, &one, y, &step);
    }
}

/* Fill the lower triangle of `gram` with that of A·A', where A is not flipped. */
static inline void lower_gram(Matrix A, Matrix gram) {
    int order = (int)A.rows, length = (int)A.columns, stride = (int)A.stride;
    double one = 1, zero = 0;
    if (order) {
        blas.syrk("U", "T", &order, &length, &one, A.at, &stride, &zero, gram.at, &order);
    }
}

/* Return diag(factors)·A. */
static inline Matrix row_scaled(Scratch *scratch, const double *factors, Matrix A) {
    Matrix C = fresh(scratch, A.rows, A.columns);
    for (Index i = 0; i < A.rows; i++) {
        set(rows_of(C, i, 1), factors[i], rows_of(A, i, 1));
    }
    return C;
}

static inline double largest_entry(Matrix A) {
    double largest = 0;
    for (Index i = 0; i < A.rows; i++) {
        for (Index j = 0; j < A.columns; j++) {
            double size = fabs(*cell(A, i, j));
            largest = size > largest ? size : largest;
        }
    }
    return largest;
}

/* Set `root` to L⁻¹, where A = L·L'. Return false if A is not definite. */
static inline bool inverse_root(Matrix A, Matrix root, Scratch scratch) {
    Matrix L = scaled(&scratch, 1, A);
    if (!cholesky(L.at, L.rows)) {
        return false;
    }
    invert_lower(L.at, L.rows, root.at);
    return true;
}

/* Replace a symmetric matrix by its eigenvectors, one in each row, with the eigenvalues rising. */
static bool eigenvectors(Matrix A, double *values, Scratch scratch) {
    if (A.rows < 2) {
        copy(values, A.at, A.rows);
        clear(A.at, A.rows);
        add_to_diagonal(A.at, A.rows, 1);
        return true;
    }
    int order = (int)A.rows, room = 1 + order * (70 + 2 * order), whole_room = 3 + 5 * order, failed = 0;
    double *work = numbers(&scratch, room);
    int *whole = records(&scratch, whole_room, sizeof(int));
    if (!isfinite(dot(A.at, A.at, A.rows * A.rows))) {
        return false;
    }
    blas.syevd("V", "L", &order, A.at, &order, values, work, &room, whole, &whole_room, &failed);
    return failed == 0;
}

/* Return an orthogonal matrix whose first rows span those of A. */
static Matrix completed(Scratch *scratch, Matrix A) {
    Matrix Q = zeros(scratch, A.columns, A.columns);
    set(rows_of(Q, 0, A.rows), 1, A);
    int order = (int)A.columns, given = (int)A.rows, room = 64 * order, failed = 0;
    double *reflectors = numbers(scratch, order), *work = numbers(scratch, room);
    blas.geqrf(&order, &given, Q.at, &order, reflectors, work, &room, &failed);
    blas.orgqr(&order, &order, &given, Q.at, &order, reflectors, work, &room, &failed);
    return Q;
}

#endif

/* Dense row-major matrices: SciPy's BLAS and LAPACK, with plain loops where a call would cost more than the work. */
#ifndef LMI_DENSE_H
#define LMI_DENSE_H

#include <math.h>
#include <stdbool.h>
#include <stddef.h>
#include <string.h>

/* Microsoft's compiler knows `restrict` only under /std:c11. */
#ifdef _MSC_VER
#define RESTRICT __restrict
#else
#define RESTRICT restrict
#endif

typedef ptrdiff_t Index;

typedef struct {
    double (*dot)(int *, double *, int *, double *, int *);
    void (*gemm)(char *, char *, int *, int *, int *, double *, double *, int *, double *, int *, double *, double *,
                 int *);
    void (*gemv)(char *, int *, int *, double *, double *, int *, double *, int *, double *, double *, int *);
    void (*syrk)(char *, char *, int *, int *, double *, double *, int *, double *, double *, int *);
    void (*trsv)(char *, char *, char *, int *, double *, int *, double *, int *);
    void (*potrf)(char *, int *, double *, int *, int *);
    void (*trtri)(char *, char *, int *, double *, int *, int *);
    void (*syevd)(char *, char *, int *, double *, int *, double *, double *, int *, int *, int *, int *);
    void (*geqrf)(int *, int *, double *, int *, double *, double *, int *, int *);
    void (*orgqr)(int *, int *, int *, double *, int *, double *, double *, int *, int *);
} Blas;

static Blas blas;

/* Up to these sizes the loops are the faster. */
enum { TINY_PRODUCT = 20, SMALL_ORDER = 24, SHORT_VECTOR = 64 };

/* C = scale·op(A)·op(B) + keep·C, for an m×n matrix C. An op is 'N' or 'T', and keep is 0 or 1. */
static inline void multiply(char op_a, char op_b, Index m, Index n, Index k, double scale, const double *A, Index lda,
                            const double *B, Index ldb, double keep, double *C, Index ldc) {
    if (m * n * k > TINY_PRODUCT) {
        int sizes[] = {(int)n, (int)m, (int)k, (int)ldb, (int)lda, (int)ldc};
        blas.gemm(&op_b, &op_a, &sizes[0], &sizes[1], &sizes[2], &scale, (double *)B, &sizes[3], (double *)A, &sizes[4],
                  &keep, C, &sizes[5]);
        return;
    }
    Index a_row = op_a == 'N' ? lda : 1, a_step = op_a == 'N' ? 1 : lda;
    Index b_column = op_b == 'N' ? 1 : ldb, b_step = op_b == 'N' ? ldb : 1;
    for (Index i = 0; i < m; i++) {
        for (Index j = 0; j < n; j++) {
            double sum = 0;
            for (Index t = 0; t < k; t++) {
                sum += A[i * a_row + t * a_step] * B[j * b_column + t * b_step];
            }
            C[i * ldc + j] = scale * sum + (keep != 0 ? C[i * ldc + j] : 0);
        }
    }
}

static inline void clear(double *x, Index count) { memset(x, 0, (size_t)count * sizeof(double)); }

static inline void copy(double *to, const double *from, Index count) {
    memcpy(to, from, (size_t)count * sizeof(double));
}

/* y += scale·x */
static inline void accumulate(double *y, double scale, const double *x, Index count) {
    for (Index i = 0; i < count; i++) {
        y[i] += scale * x[i];
    }
}

static inline double dot(const double *x, const double *y, Index count) {
    if (count > SHORT_VECTOR) {
        int length = (int)count, step = 1;
        return blas.dot(&length, (double *)x, &step, (double *)y, &step);
    }
    double even = 0, odd = 0;
    for (Index i = 0; i + 1 < count; i += 2) {
        even += x[i] * y[i];
        odd += x[i + 1] * y[i + 1];
    }
    return even + odd + (count % 2 ? x[count - 1] * y[count - 1] : 0);
}

static inline double trace(const double *A, Index n) {
    double sum = 0;
    for (Index i = 0; i < n; i++) {
        sum += A[i * (n + 1)];
    }
    return sum;
}

static inline void add_to_diagonal(double *A, Index n, double value) {
    for (Index i = 0; i < n; i++) {
        A[i * (n + 1)] += value;
    }
}

static inline void symmetrise(double *A, Index n) {
    for (Index i = 0; i < n; i++) {
        for (Index j = 0; j < i; j++) {
            A[i * n + j] = A[j * n + i] = (A[i * n + j] + A[j * n + i]) / 2;
        }
    }
}

/* Overwrite the lower triangle of A with L, where A = L·L'. Return false if A is not definite. */
static inline bool cholesky(double *A, Index n) {
    if (n > SMALL_ORDER) {
        int order = (int)n, failed = 0;
        blas.potrf("U", &order, A, &order, &failed);
        return failed == 0 && isfinite(A[n * n - 1]);
    }
    double column[SMALL_ORDER];
    for (Index j = 0; j < n; j++) {
        if (!(A[j * (n + 1)] > 0)) {
            return false;
        }
        double inverse = 1 / (A[j * (n + 1)] = sqrt(A[j * (n + 1)]));
        for (Index i = j + 1; i < n; i++) {
            double *row = A + i * n;
            double factor = column[i] = row[j] *= inverse;
            for (Index k = j + 1; k <= i; k++) {
                row[k] -= factor * column[k];
            }
        }
    }
    return true;
}

static inline void clear_upper(double *L, Index n) {
    for (Index i = 0; i < n; i++) {
        for (Index j = i + 1; j < n; j++) {
            L[i * n + j] = 0;
        }
    }
}

/* inverse = L⁻¹, for a lower triangular L. */
static inline void invert_lower(const double *RESTRICT L, Index n, double *RESTRICT inverse) {
    if (n > SMALL_ORDER) {
        int order = (int)n, failed = 0;
        copy(inverse, L, n * n);
        clear_upper(inverse, n);
        blas.trtri("U", "N", &order, inverse, &order, &failed);
        return;
    }
    clear(inverse, n * n);
    add_to_diagonal(inverse, n, 1);
    for (Index i = 0; i < n; i++) {
        double *row = inverse + i * n;
        for (Index k = 0; k < i; k++) {
            for (Index j = 0; j <= k; j++) {
                row[j] -= L[i * n + k] * inverse[k * n + j];
            }
        }
        double scale = 1 / L[i * (n + 1)];
        for (Index j = 0; j <= i; j++) {
            row[j] *= scale;
        }
    }
}

/* x = (L·L')⁻¹·x */
static inline void substitute(const double *L, Index n, double *x) {
    if (n > SMALL_ORDER) {
        int order = (int)n, step = 1;
        blas.trsv("U", "T", "N", &order, (double *)L, &order, x, &step);
        blas.trsv("U", "N", "N", &order, (double *)L, &order, x, &step);
        return;
    }
    for (Index i = 0; i < n; i++) {
        x[i] = (x[i] - dot(L + i * n, x, i)) / L[i * (n + 1)];
    }
    for (Index i = n - 1; i >= 0; i--) {
        x[i] /= L[i * (n + 1)];
        for (Index j = 0; j < i; j++) {
            x[j] -= L[i * n + j] * x[i];
        }
    }
}

#endif

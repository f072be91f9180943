/* The Schur complement H[i, j] = Σ trace(Fᵢ·Fⱼ), from the Gram matrices Γ of the inequalities' factors.

   For terms (L, R) of V and (L₂, R₂) of U in one inequality,

       H[V_ab, U_cd] = 2·(Γ[L_a, L₂_c]·Γ[R_b, R₂_d] + Γ[L_a, R₂_d]·Γ[R_b, L₂_c]).

   Summed over the pairs of terms, all rows of H that share a are one matrix product. Only H's lower triangle counts. */
#ifndef LMI_SCHUR_H
#define LMI_SCHUR_H

#include "layout.h"

/* A term of a matrix variable, with its inequality's Gram matrix. A symmetric variable has each term both ways round.
 */
typedef struct {
    const Matrix *gram;
    Index left, right;
    double weight;
} Placement;

typedef struct {
    Placement *at;
    Index count;
} Placements;

static Placements *placements_by_variable(const Layout *layout, const Matrix *grams, Scratch *kept) {
    Placements *found = records(kept, layout->variable_count, sizeof(Placements));
    memset(found, 0, (size_t)layout->variable_count * sizeof(Placements));
    for (const Constraint *c = layout->constraints; c < layout->constraints + layout->count; c++) {
        for (Index t = 0; t < c->matrix_terms; t++) {
            found[c->terms[t].owner].count += 2;
        }
    }
    for (Index j = 0; j < layout->variable_count; j++) {
        found[j] = (Placements){records(kept, found[j].count, sizeof(Placement)), 0};
    }
    for (Index k = 0; k < layout->count; k++) {
        const Constraint *c = layout->constraints + k;
        for (Index t = 0; t < c->matrix_terms; t++) {
            Term term = c->terms[t];
            Placements *own = found + term.owner;
            own->at[own->count++] = (Placement){grams + k, term.left, term.right, c->weights[t]};
            if (layout->variables[term.owner].symmetric && term.left == term.right) {
                own->at[own->count - 1].weight *= 2;
            } else if (layout->variables[term.owner].symmetric) {
                own->at[own->count++] = (Placement){grams + k, term.right, term.left, c->weights[t]};
            }
        }
    }
    return found;
}

/* One of the two products above, for every pair of placements: `left` has Γ[L, ·] and `right` has Γ[R, ·]. */
typedef struct {
    Matrix left, right;
    Index first, second; /* the columns of Γ in each */
    bool swapped;
} Pairs;

/* Fill the tables, or only count the pairs if they have no memory yet. Placements are in the order of their grams. */
static Index gather_pairs(Pairs pairs, const Variable *V, Placements of_V, Placements of_U) {
    Index count = 0;
    const Placement *from = of_U.at, *end = of_U.at + of_U.count;
    for (const Placement *p = of_V.at; p < of_V.at + of_V.count; p++) {
        while (from < end && from->gram < p->gram) {
            from++;
        }
        for (const Placement *q = from; q < end && q->gram == p->gram; q++, count++) {
            if (!pairs.left.at) {
                continue;
            }
            Index first = pairs.swapped ? q->right : q->left, second = pairs.swapped ? q->left : q->right;
            set(matrix_at(cell(pairs.left, count, 0), V->rows, pairs.first), 2 * p->weight * q->weight,
                part(*p->gram, p->left, first, V->rows, pairs.first));
            set(matrix_at(cell(pairs.right, count, 0), V->columns, pairs.second), 1,
                part(*p->gram, p->right, second, V->columns, pairs.second));
        }
    }
    return count;
}

/* For a symmetric U, the second product is the first with c and d exchanged. */
static void add_tile(Matrix H, const Variable *V, const Variable *U, Pairs pairs, Scratch scratch) {
    Matrix products = fresh(&scratch, pairs.first, V->columns * pairs.second);
    for (Index a = 0; a < V->rows; a++) {
        Index length = row_length(V, a), height = V == U && V->symmetric ? a + 1 : pairs.first;
        product(part(products, 0, 0, height, length * pairs.second), 1,
                T(columns_of(pairs.left, a * pairs.first, height)), columns_of(pairs.right, 0, length * pairs.second),
                0);
        for (Index b = 0; b < length; b++) {
            Matrix own = part(products, 0, b * pairs.second, height, pairs.second);
            double *row = cell(H, entry_of(V, a, b), U->first);
            if (!U->symmetric) {
                add(matrix_at(row, U->rows, U->columns), 1, pairs.swapped ? T(own) : own);
                continue;
            }
            for (Index c = 0; c < height; c++) {
                for (Index d = 0; d <= c; d++) {
                    *row++ += own.at[c * own.stride + d] + own.at[d * own.stride + c];
                }
            }
        }
    }
}

static void add_matrix_variables(const Layout *layout, const Matrix *grams, Matrix H, Scratch scratch) {
    const Placements *placements = placements_by_variable(layout, grams, &scratch);
    for (Index v = 0; v < layout->variable_count; v++) {
        for (Index u = 0; u <= v; u++) {
            const Variable *V = layout->variables + v, *U = layout->variables + u;
            Index count = gather_pairs((Pairs){0}, V, placements[v], placements[u]);
            for (int way = 0; count && way < (U->symmetric ? 1 : 2); way++) {
                Scratch own = scratch;
                Index first = way ? U->columns : U->rows, second = way ? U->rows : U->columns;
                Pairs pairs = {fresh(&own, count, V->rows * first), fresh(&own, count, V->columns * second), first,
                               second, way == 1};
                gather_pairs(pairs, V, placements[v], placements[u]);
                add_tile(H, V, U, pairs, own);
            }
        }
    }
}

/* Add what one unknown's `count` terms, from the one at `first` on, share with the matrix variables. */
static void add_scalar_row(const Layout *layout, const Constraint *c, Matrix gram, Index first, Index count, Matrix H,
                           Scratch scratch) {
    Matrix weighted = fresh(&scratch, 2 * count, c->width), crossed = fresh(&scratch, 2 * count, c->width);
    for (Index i = 0; i < count; i++) {
        Matrix left = rows_of(gram, c->terms[first + i].left, 1), right = rows_of(gram, c->terms[first + i].right, 1);
        set(rows_of(weighted, 2 * i, 1), c->weights[first + i], left);
        set(rows_of(weighted, 2 * i + 1, 1), c->weights[first + i], right);
        set(rows_of(crossed, 2 * i, 1), 1, right);
        set(rows_of(crossed, 2 * i + 1, 1), 1, left);
    }
    for (Index t = 0; t < c->matrix_terms; t++) {
        Scratch own = scratch;
        Term term = c->terms[t];
        const Variable *v = layout->variables + term.owner;
        Matrix full = fresh(&own, v->rows, v->columns);
        product(full, 2 * c->weights[t], T(columns_of(weighted, term.left, v->rows)),
                columns_of(crossed, term.right, v->columns), 0);
        add_gradient(v, full, cell(H, c->terms[first].owner, 0));
    }
}

static void add_factored_scalars(const Layout *layout, const Constraint *c, Matrix gram, Matrix H, Scratch scratch) {
    Index end = c->matrix_terms + c->scalar_terms, first = c->matrix_terms;
    for (Index s = c->matrix_terms; s < end; s++) {
        Term p = c->terms[s];
        const double *on_left = cell(gram, p.left, 0), *on_right = cell(gram, p.right, 0);
        for (Index t = c->matrix_terms; t < end && c->terms[t].owner <= p.owner; t++) {
            Term q = c->terms[t];
            double sum = on_left[q.left] * on_right[q.right] + on_left[q.right] * on_right[q.left];
            *cell(H, p.owner, q.owner) += 2 * c->weights[s] * c->weights[t] * sum;
        }
        if (s + 1 == end || c->terms[s + 1].owner != p.owner) {
            add_scalar_row(layout, c, gram, first, s + 1 - first, H, scratch);
            first = s + 1;
        }
    }
}

static void add_dense_scalars(const Layout *layout, const Constraint *c, double *data, Matrix H, Scratch scratch) {
    enum { ROWS_AT_ONCE = 64 };
    Matrix dense = rows_of(dense_of(c, data), 1, c->dense_count);
    for (Index first = 0; first < dense.rows; first += ROWS_AT_ONCE) {
        Scratch own = scratch;
        Index count = smaller(ROWS_AT_ONCE, dense.rows - first);
        Matrix products = times(&own, rows_of(dense, first, count), T(rows_of(dense, 0, first + count)));
        for (Index i = first; i < first + count; i++) {
            double *row = cell(H, c->dense_owners[i], 0);
            for (Index j = 0; j <= i; j++) {
                row[c->dense_owners[j]] += *cell(products, i - first, j);
            }
            add_factored_gradient(layout, c, data, square_at(cell(dense, i, 0), c->order), row, own);
        }
    }
}

static void assemble_complement(const Layout *layout, double *data, Matrix H, Scratch scratch) {
    for (Index i = 0; i < H.rows; i++) {
        clear(cell(H, i, 0), H.columns);
    }
    Matrix *grams = records(&scratch, layout->count, sizeof(Matrix));
    for (Index k = 0; k < layout->count; k++) {
        const Constraint *c = layout->constraints + k;
        grams[k] = times(&scratch, factors_of(c, data), T(factors_of(c, data)));
        add_factored_scalars(layout, c, grams[k], H, scratch);
        add_dense_scalars(layout, c, data, H, scratch);
    }
    add_matrix_variables(layout, grams, H, scratch);
}

#endif

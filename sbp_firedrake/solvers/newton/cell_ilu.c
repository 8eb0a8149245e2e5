/* Block ILU(0) of a sparse matrix of nodes, in which only each cell's own block fills in:
   M = (D + L) D^-1 (D + U), where L and U are the matrix's own couplings between cells.
   The including text defines the numbers of UNKNOWNS at a node, and of NODES in a cell. */
#include <petscblaslapack.h>
#include <petscmat.h>

typedef struct {
  int                cells;
  const PetscInt    *starts, *columns; /* the matrix's rows of blocks */
  const signed char *sides;            /* -1, 0 or 1 for a block of L, D or U */
  const int         *order;            /* of the cells' elimination */
  float             *inverses;         /* of the blocks of D, by columns */
} Factors;

#define FOR_BLOCKS(f, cell, node, e) \
  for (int node = 0; node < NODES; node++) \
    for (PetscInt e = f->starts[cell * NODES + node]; e < f->starts[cell * NODES + node + 1]; e++)

/* pivot -= A(cell, earlier) D(earlier)^-1 A(earlier, cell), with the pivot stored by rows. */
static void Eliminate(const Factors *f, const double *a, int cell, int earlier, double *restrict pivot,
                      double *restrict by_columns, double *restrict by_rows)
{
  const size_t u = UNKNOWNS, n = NODES * u;
  const float *inverse = f->inverses + earlier * n * n;

  memset(by_columns, 0, n * n * sizeof(double));
  FOR_BLOCKS(f, earlier, node, e) {
    if (f->columns[e] / NODES != cell) continue;
    for (size_t j = 0; j < u; j++)
      for (size_t i = 0; i < u; i++) {
        const double entry = a[(e * u + j) * u + i];
        const size_t to = (f->columns[e] % NODES * u + j) * n, from = (node * u + i) * n;
        for (size_t k = 0; k < n; k++) by_columns[to + k] += entry * inverse[from + k];
      }
  }
  for (size_t i = 0; i < n; i++)
    for (size_t j = 0; j < n; j++) by_rows[i * n + j] = by_columns[j * n + i];
  FOR_BLOCKS(f, cell, node, e) {
    if (f->columns[e] / NODES != earlier) continue;
    for (size_t i = 0; i < u; i++)
      for (size_t j = 0; j < u; j++) {
        const double entry = a[(e * u + j) * u + i];
        const size_t to = (node * u + i) * n, from = (f->columns[e] % NODES * u + j) * n;
        for (size_t k = 0; k < n; k++) pivot[to + k] -= entry * by_rows[from + k];
      }
  }
}

/* With a scale for each row, the inverses start as further entries of the cells' own blocks. */
PetscErrorCode Factor(Mat matrix, const Factors *f, const double *scale, int *is_singular)
{
  const size_t u = UNKNOWNS, n = NODES * u;
  PetscBLASInt size = n, work_size = n * n, info, *row_swaps;
  double      *a, *pivot, *work;
  int         *last_met;

  PetscFunctionBegin;
  PetscCall(PetscCalloc4(n * n, &pivot, 2 * n * n, &work, n, &row_swaps, f->cells, &last_met));
  PetscCall(MatSeqBAIJGetArray(matrix, &a));
  for (int turn = 0; turn < f->cells && !*is_singular; turn++) {
    const int cell = f->order[turn];

    for (size_t i = 0; i < n; i++)
      for (size_t j = 0; j < n; j++) pivot[i * n + j] = scale ? scale[cell * n + i] * f->inverses[(cell * n + j) * n + i] : 0;
    FOR_BLOCKS(f, cell, node, e) {
      const int other = f->columns[e] / NODES, column = f->columns[e] % NODES;

      for (size_t k = 0; !f->sides[e] && k < u * u; k++)
        pivot[(node * u + k % u) * n + column * u + k / u] += a[e * u * u + k];
      if (f->sides[e] < 0 && last_met[other] != cell + 1) {
        last_met[other] = cell + 1;
        Eliminate(f, a, cell, other, pivot, work, work + n * n);
      }
    }
    LAPACKgetrf_(&size, &size, pivot, &size, row_swaps, &info);
    if (!info) LAPACKgetri_(&size, pivot, &size, row_swaps, work, &work_size, &info);
    *is_singular = info != 0;
    for (size_t j = 0; j < n; j++)
      for (size_t i = 0; i < n; i++) f->inverses[(cell * n + j) * n + i] = pivot[i * n + j];
  }
  PetscCall(PetscFree4(pivot, work, row_swaps, last_met));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* x(cell) += D^-1 (right - A x), with the blocks of A on one side. */
static void Sweep(const Factors *f, const double *a, int cell, int side, double *restrict right, double *x)
{
  enum { u = UNKNOWNS, n = NODES * UNKNOWNS };
  const float *inverse = f->inverses + (size_t)cell * n * n;
  double      sums[n] = {0};

  FOR_BLOCKS(f, cell, node, e) {
    if (f->sides[e] != side) continue;
    for (size_t j = 0; j < u; j++)
      for (size_t i = 0; i < u; i++) right[node * u + i] -= a[((size_t)e * u + j) * u + i] * x[(size_t)f->columns[e] * u + j];
  }
  for (size_t j = 0; j < n; j++) {
    const double factor = right[j];

    if (factor == 0) continue;
    for (size_t i = 0; i < n; i++) sums[i] += inverse[j * n + i] * factor;
  }
  for (size_t i = 0; i < n; i++) x[(size_t)cell * n + i] += sums[i];
}

PetscErrorCode Solve(Mat matrix, const Factors *f, const double *b, double *x)
{
  const size_t n = NODES * UNKNOWNS;
  double      *a, *right;

  PetscFunctionBegin;
  PetscCall(PetscMalloc1(n, &right));
  PetscCall(MatSeqBAIJGetArray(matrix, &a));
  memset(x, 0, f->cells * n * sizeof(double));
  for (int turn = 0; turn < f->cells; turn++) {
    memcpy(right, b + f->order[turn] * n, n * sizeof(double));
    Sweep(f, a, f->order[turn], -1, right, x);
  }
  for (int turn = f->cells - 1; turn >= 0; turn--) {
    memset(right, 0, n * sizeof(double));
    Sweep(f, a, f->order[turn], 1, right, x);
  }
  PetscCall(PetscFree(right));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Add R A E to the coarse matrix, where A is as in Factor, E copies a cell's values to its nodes,
   and R sums a cell's rows with these weights. The matrix is the whole one, over all ranks. */
PetscErrorCode Restrict(Mat matrix, const Factors *f, const double *scale, const double *weights, Mat coarse)
{
  const PetscInt u = UNKNOWNS, n = NODES * u;
  PetscInt       first, most = 0, *others = NULL;
  double        *sums = NULL;

  PetscFunctionBegin;
  PetscCall(MatGetOwnershipRange(matrix, &first, NULL));
  for (PetscInt cell = 0; cell < f->cells; cell++) {
    const PetscInt own   = first / n + cell;
    PetscInt       count = 0, place = 0;

    for (PetscInt i = 0; i < n; i++) {
      const PetscInt  row = cell * n + i, *columns;
      const double   *values;
      PetscInt        length;

      PetscCall(MatGetRow(matrix, first + row, &length, &columns, &values));
      for (PetscInt e = 0; e < length; e += u) {
        const PetscInt other = columns[e] / n;

        if (!count || others[place] != other)
          for (place = 0; place < count && others[place] != other;) place++;
        if (place == most) {
          most = 2 * most + 32;
          PetscCall(PetscRealloc(most * sizeof(PetscInt), &others));
          PetscCall(PetscRealloc(most * u * u * sizeof(double), &sums));
        }
        if (place == count) {
          others[count++] = other;
          memset(sums + place * u * u, 0, u * u * sizeof(double));
        }
        for (PetscInt k = 0; k < u; k++) sums[(place * u + i % u) * u + k] += weights[row] * values[e + k];
      }
      PetscCall(MatRestoreRow(matrix, first + row, &length, &columns, &values));
    }
    for (place = 0; others[place] != own;) place++;
    for (PetscInt j = 0; j < n; j++) {
      const float *column = f->inverses + ((size_t)cell * n + j) * n;

      for (PetscInt i = 0; i < n; i += u)
        for (PetscInt k = 0; k < u; k++) sums[(place * u + k) * u + j % u] += weights[cell * n + i + k] * scale[cell * n + i + k] * column[i + k];
    }
    for (place = 0; place < count; place++) PetscCall(MatSetValuesBlocked(coarse, 1, &own, 1, others + place, sums + place * u * u, ADD_VALUES));
  }
  PetscCall(PetscFree(others));
  PetscCall(PetscFree(sums));
  PetscFunctionReturn(PETSC_SUCCESS);
}

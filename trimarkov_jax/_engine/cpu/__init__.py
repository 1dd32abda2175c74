"""The fast path on a CPU: a traced function, run on blocks of series that stay in the cache.

Each choice is followed by its reason.

- The series are the last axis, 64 to a block: 128 for the smallest steps and those that are mostly
  shared, and as few as 8 for large products. Every inner loop vectorises, whatever the matrix size,
  and the block stays in cache.
- Small products are written out as sums. A library call costs more than a 4×4 product.
- Each product and each long sum is stored. XLA would fuse a chain of products and compute the first
  again for each entry of the last.
- Each loop is one kernel. XLA otherwise schedules every operation of every step.
- A loop reads its input and writes its result in place. The likelihood needs no memory per step,
  and no result is copied.
- From JAX 0.12.2, each read and write of a large array is a call of its own, and the array is made
  before the loop. XLA would give up the single kernel for threads, and one long series would be
  over ten times slower.
- What does not change is computed before the loop, and what series share once a block. One model
  with no gaps pays for its covariances once.
- Repeated operations are computed once. Stored products hide them from XLA.
- `log`, `exp`, `atan2`, `erf_inv`, random bits, long inner products, and `cumsum` of integers or of
  short float64 arrays have their own forms. XLA's call a library entry by entry or at a high fixed
  cost, or copy their state.
- Steps that share their `steady` values run in an inner loop, after the work on those values. A
  settled filter moves only its mean; a branch at each step would copy the carry, which costs as
  much.
- A user's sampler with a rejection loop runs on blocks of particles, each of which leaves the loop
  when those that use its result are done. Under `vmap` all turn until the slowest of all is done,
  in both of the algorithms that JAX runs for a draw; the bits are the same.
- A step with a network's shared layers keeps the series last, 1,024 to a block, but is not one
  kernel. Each layer is then one product for the library, and the filter's small products stay
  written out.
- A rare branch runs only if a series of the block needs it. Guards against rounding cost nothing on
  ordinary steps.

Loops with large arrays or with other operations run batch-first, in blocks, with library products.
The single kernel and the stored products rely on two XLA attributes that JAX offers as experimental.
"""

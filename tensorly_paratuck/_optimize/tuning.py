"""The numbers that steer a fit, each with its reason.

Work is counted in multiplications and never by the clock, so that a call repeats exactly.
"""

# Convergence. A descent has converged when one iteration gains less than tol of the loss. Where
# no best fit exists, the gains shrink too slowly for that, so a window of iterations is judged too.
WINDOW, SHORTEST_WINDOW = 8, 4  # iterations, on small problems and on large ones
WINDOW_GAIN = 1e-4  # of the loss, at the default tol; a lower tol lowers it in proportion
DEFAULT_TOL = 1e-8
STALLED = 1e-3  # the gain under which the slices' weights are tried afresh before a descent ends
ROUGH = 100  # times tol, for a stage that another will follow
UNRESOLVED = 2e-7  # a relative error under which a descent may only be following rounding errors
LARGE_RESIDUAL = 1e-5  # the share of the energy from which a loss found by subtraction meets tol

# The choice of step.
ELEMENTWISE = 10  # multiplications in a matrix product that take as long as one outside it
SMALL_MATRIX = 1e4  # and as long as the handling of one matrix in a batch
ITERATION = 1e7  # and as long as the calls that an iteration makes to the backend
ADVANTAGE = 4  # Gauss-Newton needs so many times fewer iterations than L-BFGS, and may cost more

# The limits on effort.
SEARCH_WORK = 2.8e8  # divided by the work of an iteration, this gives the most starts
FEWEST_STARTS, MOST_STARTS = 2, 80
FLEXIBLE_STARTS = 3  # under a flexible coupling, whose minima are fewer than the exact model's
FEW_STARTS = 8  # a limit up to which each start is dear, and so runs alone
LARGE_GRADIENT = 2e8  # the work beyond which a slow descent must gain ever more, or be given up
WORTHWHILE = 1e-2  # but four iterations that gain this share of the loss always suffice
REWEIGHINGS = 12  # of a robust loss, whose medians may go round in circles ever after
EXPENSIVE_PASS = 1e8  # the entries from which data is compressed again instead of descended on

# The multistart.
SIDE_BY_SIDE = 4  # starts that run at once on a small problem, where they cost little more than one
WARM_UP_ITERATIONS, WARM_UP_TOL = 12, 1e-3  # on the easier objective that prepares a start
BRIEF_WARM_UP = 3  # iterations, for a start that need only repeat a fit which leaves only noise
HORIZON = 8  # a start is pruned if so many times its last four gains would not make it the best
EARLY = 0.2  # the share of the most starts within which two may share a poor minimum by chance
CANDIDATES = 4  # unlike minima that are refined, since the data can rank them unlike its core

# The verdict.
TIE = 2e-3  # losses tie within this share of the loss, or of the explained energy if that is less
EQUAL_LOSS = 1e-6  # and within this share they are equal
INSIGNIFICANT = 10  # variances of the noise, by which chance alone may favour one fit over another
SAME_FACTORS = 0.9  # the factor match score from which two starts have found the same factors
SAME_MINIMUM = 0.99  # and from which they would converge to the same point
SAME_AS_ALGEBRAIC = 0.98  # and from which the algebraic solution has shown a fit to be the only one
CLEAR = 100  # variances of the noise, by which such a fit must stand clear of ambiguous ones
DEGENERATE = 100  # the components' energy over the model's, from which they count as cancelling

# Constraints on PARAFAC2's profiles, which are held by a coupling that grows.
COUPLING_GAIN = 5  # times WINDOW_GAIN: an iteration that gains less ends the stage at one coupling
CLOSINGS = 25  # stages of one iteration, within which a fit that is cut short becomes feasible

# Restricted fits.
FAR_ABOVE_FREE = 1.5  # times the free fit's error; restrictions that nearly hold cost less
ROUNDED_DATA = 1e-5  # an error that the rounding of known entries, or a slow descent, may leave
FREE_ITERATIONS = 30  # for the free fit, of which only the rough size of the error matters
FURTHER_STARTS = 8  # for a fit that is so far above, each of them under all the terms
COLUMNWISE_EFFORT = 60  # iterations of all the runs together, after which no third one begins

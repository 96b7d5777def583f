"""Every statistical threshold, with its reason. The calibration study tests them together."""

# The error bar

STEP_FLOOR = 1.5
"""A step function's least error, in jumps per sample. With t ≈ 2 this is the "rule of three" for a
jump that no replicate saw."""

LAST_CELL_FLOOR = 1.0
"""The least error of paired points under an unbounded tail, per sample, in units of the tail's
`scale`: about what the last cell and its neighbours contribute under an exponential tail."""

CARRYING_ERRORS = 0.25
"""A tail carries the error if its largest sample alone moves the estimate by this share of it."""

DOUBTFUL_SHAPES, TAIL_PENALTY = (0.2, 0.4), 2.0
"""Near a Pareto shape of 1/4 the variance of the variance diverges. Across this range, the inverse
of the degrees of freedom grows by so much per unit of shape, to leave about two at the end."""

SKEW_PENALTY = 3.0
"""The weight of the replicates' squared skewness in the degrees of freedom. The runs that miss are
those that understate their skewness, so it counts for more than Edgeworth's term."""

SKEW_NOISE = 3.0
"""Squared skewness, times the replicates, that is free: half of what normal ones show by chance."""

LEAST_DOF, LANES_PER_DOF = 4, 8
"""The penalty leaves this many degrees of freedom, and one for so many replicates. One replicate
far from the rest has inflated the standard error enough already."""

VALUE_ROUNDING, RANGE_ROUNDING = 0.75, 0.5
"""The error, in units of eps, from rounding the value; and from rounding the points, which moves a
share of them to anywhere in the range of the integrand."""

COARSE_FLOATS, ROUNDED_SHARE = 2.0**12, 0.05
"""With fewer floats than this in a standard deviation of a sample, the integrand is tried on
neighbouring floats. The estimate is invalid if the error found is this share of 1 + its size."""

BARE_SHARE = 1e-3
"""The same share, of its size alone, for an integral that has no error bar to show that error."""

FEWEST_FLOATS, LARGE_SAMPLE = 2.0, 2.0**19
"""Where the integrand cannot be tried, a sample this large must have so many floats in a standard
deviation. A smaller one is let be, since a fitted scale may well shrink to nothing."""

FACTOR_ROUNDINGS = 4.0
"""How many times that error is taken for a sample that is drawn through computed eigenvectors."""

CONSTANT_ROUNDINGS = 16
"""An output whose deviation is within this many roundings of its mean is constant, and has no tail
but that of its rounding errors."""

TOLERANCE_LEVEL = 0.95
"""The confidence of the interval that `rtol` and `atol` bound, as of `interval()` by default."""

# HEAVY_TAIL

HEAVY_SHAPE = 0.4
"""A Pareto shape short of 1/2, so that the borderline case is caught despite the fit's noise."""

BARE_SHAPE = 0.33
"""The same for the integrand under an adapted design. The runs that miss there are those whose
tail looks lightest, and no wider interval is left to catch them."""

POLE_PAIRS_DOF, POLE_LANES_DOF = 50, 10
"""Under an adapted design, a heavy integrand matters if it leaves fewer degrees of freedom than
this, among pairs or among replicates. A peak in many dimensions looks heavy, and leaves plenty."""

MAP_CARRIERS = 25.0
"""If only the weights of a map or of a search look heavy, this many samples are enough to carry
the variance. A share of the measure bounds those weights."""

LOST_ERRORS = 3.0
"""A map has lost a region if a point that its training saw there would now, alone, move the
estimate by this many standard errors of independent draws."""

SUMMIT = 1.0
"""The log of a further factor for a point that has climbed: a peak's top is above its samples."""

COMMON_WEIGHT = 0.1
"""A point of a map with more weight than this lies where even points come nearly as often."""

LOST_SHARE = 1e-3
"""It matters if a map, or the fit of a search, has lost this share of the answer."""

HEAVY_SIGMAS = 4.0
"""A light tail has a shape of at most 0; a flag needs it this many standard errors above that."""

UNBUNCHED_SHARE = 0.3
"""The share of a tail's length that its top gaps must make up. A bounded peak or a far cluster can
look steep lower down, but its top values bunch up."""

FLAT_VALUES = 4
"""Block maxima that change fewer times than this are those of a step function."""

NOTABLE_DEVIATIONS, NOTABLE_ERRORS = 4.0, 0.08
"""A tail matters only if its largest sample lies this many deviations out, and alone moves the
estimate by this share of its standard error."""

FEW_CARRIERS = 5.0
"""With fewer samples than this carrying the variance, it is itself unknown."""

SMALL_RUN_SHARE = 0.1
"""A short run is not asked for more carriers, or effective weights, than this share of it."""

COARSE_SHARE = 1e-3
"""With more of the points than this on one float, any amount may lie beyond it."""

STEEPEST_CLIMB = 8.0
"""How far a map's density is taken to climb within its last bin: enough for (1 − u)^(−0.6). A
steeper pole is flagged."""

# LOW_ESS

ENOUGH_WEIGHTS = 100.0
"""Fewer effective samples than this are too few for a normal interval."""

# INVALID

MISSED_SHARE = 0.25
"""What a proposal never draws, or a pile of draws hides, may be this share of the standard error,
which costs a 95% interval under one point of coverage."""

UNSEEN_SAMPLES = 16.0
"""A part of the measure that is due this many samples gets none once in 10⁷ runs. So much may be
missing from a short run by chance, however well its samples agree."""

PILE_DEPTH = 16.0
"""The halvings that a draw piled at zero is taken to have lost. They number 1.44 over the shape,
and such piles matter from a shape near 0.1. At other edges they do from 0.6, and one will serve."""

PILE_GROWTH = 1.5
"""As its distance from an edge doubles, the steps of a logarithm stay level and those of a smooth
function double. This lies halfway."""

PILE_ROUNDINGS = 256.0
"""A change of fewer roundings than this between neighbouring floats is the integrand's noise."""

PILE_DENSITY_STEP = 0.05
"""A draw is on a pile if its log density changes by this much between neighbouring floats."""

LOG_ROUNDINGS = 2.0
"""The noise of a log weight, in roundings of the logarithms that it is the difference of."""

STEP_BIAS = 0.2
"""Log weights that are rounded to steps of h bias a mean by about this many h deviations, at worst:
by h/√12 if the target changes by just one step, and far less if by many."""

COARSE_STEP = 0.2
"""From such steps on, which float32 has beyond 2²¹, that bias reaches a percent of a deviation."""

REFUTING_LEVEL, REFUTING_ROUNDINGS = 1 - 1e-7, 8
"""A control's stated mean is refuted outside an interval of this confidence, widened by so many
roundings: with the most controls allowed, a false alarm comes once in 40,000 runs."""

CURVED_SHARE, CURVATURE_PROBES = 0.25, 32
"""The delta method has failed if curvature adds this share to its variance: for 1/x, when the
error of x is about a fifth of x. So many points measure it, and reach past two errors."""

DISPUTED_WIDTHS = 4.0
"""Merged runs contradict one another if they differ by this many such half-widths, of the widest of
them. Two would do for normal errors, and short runs are skewed."""

NULL_ROUNDINGS, NEGATIVE_ROUNDINGS = 1.0, 16.0
"""Rounding a correlation's entries moves an eigenvalue by about eps·√d. One within so many times
that is zero, and one below so many times eps·d is negative."""

TIME_ROUNDINGS = 64.0
"""Two grids share a time if they agree on it within so many roundings of their last."""

WEIGHT_SLACK = 1e-3
"""How far above one the rounding of large log densities may put the mean importance weight."""

MIN_ACCEPTANCE = 1e-4
"""Below this rate, acceptance-rejection would seem to hang."""

NORMALIZED_SIGMAS, NORMALIZED_SLACK = 6.0, 1e-4
"""A rejection target is plainly not normalised if its acceptance rate is this many standard errors,
and this relative amount, from what the bound implies."""

# Choices made from samples

CONTROL_CARRIERS = 3
"""A control whose variance fewer pilot samples carry would get a meaningless coefficient."""

FALSE_ALARM = 0.01
"""The chance that `compare_sensitivities` marks any estimator that is right, or `merge` any runs
that are independent."""

SMOOTH_TIE = 1e-12
"""The chance that independent runs agree in every bit, if their values are fine enough for a tail
index: that of two float32 numbers at once."""

TIE_MARGIN = 2.0
"""Ties among many runs that count events are not Poisson, so this many times more are allowed."""

# Multilevel

DECAY_MISFIT, DECAY_PRIOR = 0.1, 0.5
"""The share by which a level's mean may depart from a geometric decay; and the doubt, before any
is seen, that each level halves the mean, in halvings."""

FITTED_LEVELS, DECAY_ORDERS = 4, (0.1, 4.0)
"""The decay is fitted to this many differences, since earlier ones may not follow it yet; and it is
sought between so many halvings a level."""

SURE_ERRORS = 2.0
"""The last difference counts for at least its size less this many standard errors."""

FASTEST_RATE = 3.0
"""No variance is forecast to fall faster than this power of n, which is that of scrambled nets on a
smooth integrand (Owen, 1997)."""

FORECAST_REACH, FORECAST_AIM = 16.0, 0.9
"""Toward a tolerance, a forecast is trusted for a run this many times as long, and aims at this
share of the variance that would just meet it."""

LEADING_LEVEL = 0.5
"""A difference of levels is heavy-tailed by nature, and the sum of several is less so. One sets
`HEAVY_TAIL` only if it has this share of the whole variance."""

# The search

JUNK = 12.0
"""A chain whose log density is this far below that of the tempered particles lies in a local peak
that does not matter. It would have to be 100 times as wide to hold a thousandth of the mass."""

BULK_MARGIN = 1.3
"""Eigenvalues of a sample covariance are noise within the Marchenko–Pastur law's edges. Weighted
and correlated points spread them this much further than their effective number says."""

OUTSIZE = 16.0
"""A weight this many times the mean shows a part of the target that needs a normal of its own."""

UNREACHED = 300.0, 3000.0
"""Weights, over their mean, at points that the search visited. Above the first, a region with a
hundredth of the mass gets two samples of 65,536, so its share joins the error bar. Above the
second, a tenth could hide there, and `LOST_SHARE` applies."""

COARSE_GRAIN = 0.05
"""If rounding moves more of the answer than this, any amount may lie beyond the last float."""

# Auto

PEAKED = 8.0
"""A mixture is fitted if the integrand has a summit this many times its mean, or is zero on all but
one in so many samples. Short of that, the fit's own unevenness outweighs what it saves."""

STARVED = 64.0
"""A way starves a point whose weighted value is this many times the mean. Even points gain little
where they are so sparse, and a run may miss the place, so its variance joins the error bar."""

SPLINE_CARRIERS = 100.0
"""If this many samples carry the variance under Auto's smooth map, it hides no pole: one would
leave the variance to the last few. So the integrand's own tail, that of a peak, is not judged."""

FEW_HITS = 16.0
"""A place is lost to a way if, holding the whole integral, it would get fewer samples than this."""

WARP_ROUNDINGS, MIXTURE_ROUNDINGS = 2.0, 16.0
"""Multiples of eps that a fitted weight is off by at every point alike. A rotation is orthogonal
only to some more, which grow as the root of the dimension, and a mixture adds one for each axis."""

POLE_DEPTH = 3.0
"""What the last float before a face loses of a pole, over its own share: 2.3 for the power −0.7."""

# Rao-Blackwellization

PANEL_TOLERANCES, PANEL_SLACK = (4e-6, 1e-11), 16.0
"""A panel is split if its error is this share of the whole integral of |f|, in float32 and in
float64. That error is of a rule of half the degree, so a smooth integrand is left with far less.
The result is NaN if the errors add up to so many more tolerances than there are panels."""

PANEL_NOISE, PANEL_JUMP = 1e-3, 2e-4
"""An error under the first share of a panel's own integral may be noise, as an adaptive solver's.
One of the second share of the whole, for each standard deviation of its width, is a jump of about
a hundredth of the integral."""

# The boundary term

GRADUAL = 0.6
"""A level passes through its threshold if it changes by at most this share as much over a quarter
of the distance. A straight one shows 1/4, a square root 1/2, and one that jumps over it 1."""

STRAIGHT, POLE_GROWTH = 0.3, 1.15
"""On doubling the distance from a root, the integrand's change grows by 2 if its sides are
straight, give or take the first of these. A square root shows 1.41, and a cube root 1.26. Below the
second it has a pole, as a logarithm has at 1."""

SLIGHT_JUMP, SLIGHT_POLE = 0.25, 0.01
"""A step is no jump if it is under this share of what the sides' slopes add to it, since rounding
and the root's own error leave as much at a kink. And it is no pole if its sides fall away by under
this share of it."""

SHRINKING = 1.5
"""Among crowded switches, a step that is so many times larger at four times the distance is taken
for a slope."""

KINKED = 0.2
"""A level has a kink at its root if its slopes on the two sides differ by this share of their sum.
Rounding leaves under a tenth."""

REMOTE = 5.5
"""Beyond this many standard deviations no sample of a usual run lies, so that an integrand may
overflow there unseen. A jump out there that is not finite is left out."""

PLAIN_JUMP, FAINT_JUMP = 1024.0, 8.0
"""A jump of this many roundings of the integrand counts at once. A fainter one counts if most roots
show it, since terms that cancel can leave as much at a few."""

MARGIN_NOISES = 16.0
"""The sides of a root lie this many times the rounding error of its level away from it."""

CURVED = 2.0
"""A level gets one direction if the mean of its cosines with that, times the mean of their
inverses, is below this. It is the factor by which slanting lines raise the second moment."""

SPARE_CHANCE, TRUSTED_LINES = 0.125, 8
"""The share of lines that is spread evenly over the levels, for jumps that the pilot missed; and
the lines that it takes for a level's own record to count as much as that of its whole switch."""

DOUBTFUL_ROOTS = 0.05
"""A switch is in doubt if this share of its jumps, and two at least, could not be resolved or lay
on another switch. Chance puts a few in ten thousand there."""

OTHER_PACE, AT_REST = 0.2, 1e-3
"""Levels that flip together are two switches if their speeds differ by this share of the greater,
and by this share of the fastest of all. A level at rest has a speed that is only rounding."""

WIDEST_PARTING = 0.05
"""If parting two switches would move a jump by more standard deviations, they are left in doubt."""

STEEP = 1e-5
"""A level that seems to jump may only be steep, if its slope at the root makes up this share of the
jump within a margin. That is well above the rounding of the level."""

SLIGHT_STEP = 0.03
"""A level that steps over its threshold by less than this many standard deviations' worth is taken
to be rounded, which hides a root, and not to jump, which leaves none."""

HARMLESS_SHARE, HARMLESS_JUMP, HARMLESS_ROUNDINGS = 0.01, 0.05, 64.0
"""Hidden switches are harmless if their jumps make up under this share of the change that moving
the parameters brings, and none is this many deviations of the integrand. Those of an adaptive
solver are as small as its tolerance. So many roundings of the integrand are no jump at all."""

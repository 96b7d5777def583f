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
"""If only the design's weights look heavy, this many samples are enough to carry the variance."""

LOST_ERRORS = 3.0
"""A map has lost a region if a point that its training saw there would now, alone, move the
estimate by this many standard errors of independent draws."""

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

PILE_DEPTH = 16.0
"""The halvings that a draw piled at zero is taken to have lost. They number 1.44 over the shape,
and such piles matter from a shape near 0.1. At other edges they do from 0.6, and one will serve."""

PILE_GROWTH = 1.5
"""As its distance from an edge doubles, the steps of a logarithm stay level and those of a smooth
function double. This lies halfway."""

PILE_ROUNDINGS = 256.0
"""A change of fewer roundings than this between neighbouring floats is the integrand's noise."""

REFUTING_LEVEL, REFUTING_ROUNDINGS = 1 - 1e-7, 8
"""A control's stated mean is refuted outside an interval of this confidence, widened by so many
roundings: with the most controls allowed, a false alarm comes once in 40,000 runs."""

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

"""The thresholds that several modules share. Any other stands beside its one use."""

from __future__ import annotations

# A step function's least error, in jumps per sample. With t ≈ 2 this is the "rule of three" for a
# jump that no replicate saw.
STEP_FLOOR = 1.5
# How many times that error is taken for a sample that is drawn through computed eigenvectors.
FACTOR_ROUNDINGS = 4.0
# An output whose deviation is within this many roundings of its mean is constant, and has no tail
# but that of its rounding errors.
CONSTANT_ROUNDINGS = 16
# The confidence of the interval that `rtol` and `atol` bound, as of `interval()` by default.
TOLERANCE_CONFIDENCE = 0.95
# A Pareto shape short of 1/2, so that the borderline case is caught despite the fit's noise.
HEAVY_SHAPE = 0.4
# A short run is not asked for more effective samples than this share of it.
SMALL_RUN_SHARE = 0.1
# With more of the points than this on one float, any amount may lie beyond it.
COARSE_SHARE = 1e-3
# What a proposal never draws, or a pile of draws hides, may be this share of the standard error,
# which costs a 95% interval under one point of coverage.
MISSED_SHARE = 0.25
# A part of the measure that is due this many samples gets none once in 10⁷ runs. So much may be
# missing from a short run by chance, however well its samples agree.
UNSEEN_SAMPLES = 16.0
# A control's stated mean is refuted outside an interval of this confidence, widened by so many
# roundings: with the most controls allowed, a false alarm comes once in 40,000 runs.
REFUTING_CONFIDENCE, REFUTING_ROUNDINGS = 1 - 1e-7, 8
# Below this rate, acceptance-rejection would seem to hang.
MIN_ACCEPTANCE = 1e-4
# The chance that `compare_sensitivities` marks any estimator that is right, or `merge` any runs
# that are independent.
FALSE_ALARM = 0.01
# On doubling the distance from a root, the integrand's change grows by 2 if its sides are straight,
# give or take the first of these. A square root shows 1.41, and a cube root 1.26. Below the second
# it has a pole, as a logarithm has at 1.
STRAIGHT, POLE_GROWTH = 0.3, 1.15
# A step is no jump if it is under this share of what the sides' slopes add to it, since rounding
# and the root's own error leave as much at a kink. And it is no pole if its sides fall away by
# under this share of it.
SLIGHT_JUMP, SLIGHT_POLE = 0.25, 0.01
# Beyond this many standard deviations no sample of a usual run lies, so that an integrand may
# overflow there unseen. A jump out there that is not finite is left out.
REMOTE = 5.5
# Levels that flip together are two switches if their speeds differ by this share of the greater,
# and by this share of the fastest of all. A level at rest has a speed that is only rounding.
OTHER_PACE, AT_REST = 0.2, 1e-3

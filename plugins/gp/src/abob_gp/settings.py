"""Every number that steers the learner, each with its reason. docs/model.md has the formulas.

Values are warped, so that 0.01 is about 1%. The *scale* is a difference that matters, and the
*unit* is how far apart arms typically lie. `tests/benchmarks/ablation.py` tests a setting's worth.
"""

# How a knob is seen

RUNGS = 100
"""A range is cut into this many steps. Finer ones could not be told apart by noisy rounds."""
SHORT_LIST = 24
"""A knob with no more values than this may act in no order, as when only powers of two are fast."""
MAGNIFICATION = 0.55
"""On a linear range, a share s from the baseline counts as s to this power. Such a range is a
guess, and often far too wide: 3 threads against 4 may matter more than 40 against 50."""
RAMPS = 4
"""The ramps in a whole range. They set the finest shape of a knob's effect; more only cost time."""
RAMP_WEIGHT = 1.2
"""Makes a usual move along a range count about as much as the flip of a switch."""
ROUGH_WEIGHT = 0.2
"""The weight of what a value does out of order. The baseline's may be special, as 0 often is."""
CURVE_WEIGHTS = (2.0, 2.0, 1.2)
"""The weights of a knob's line, its parabola, and its kink at the baseline. Without the kink, a
cliff on one side would speak against the other side too."""
SHARED_WEIGHTS = (2.0, 0.8, 0.7)
"""The weights of what all knobs share: the effect of squared moves, of moves, and of switches. From
a good baseline most moves hurt, and from a poor one most help. A few trials show which."""

# Sizes

SCALE, FLAT = 0.15, 0.02
"""The scale is 15%. A metric whose whole span is under 2%, such as an availability, sits on an
offset, so its scale is 15% of that span."""
BAND = 2.0
"""Values within so many scales of the good arms and of the baseline are not compressed."""
SPREADS = 2.0
"""The unit in spreads of the measured arms, which crowd around the best. It is at least the scale,
or it would shrink on a plateau, and the search would stall there."""

# The prior. Each pair is a median, and the standard deviation of its logarithm.

JOINT = (6.0, 0.7)
"""The variance of the part in which knobs interact, in squared units. Far points differ by much."""
STRETCH = (5.0, 0.3)
"""The weights of all knobs in a squared distance, added up. It is held close to its median, or a
few dull trials would talk the search into stopping."""
ADDITIVE = (2.5, 1.5)
"""The variances of all knobs' own effects, added up. Whether they add up is left to the data."""
OWN = (0.008, 0.85)
"""The variance of what an arm shares with no other."""
OWN_FLOOR = 0.1
"""That variance is at least this share of the noise. One good arm among equals does not show in
the likelihood before it is found."""
LEVEL = 0.5
"""The variance of what all arms share under one workload, around the mean of its rounds."""
NOISE = (0.09, 2.5)
"""The variance of one round, in squared scales. Systems differ, and repeats soon settle it."""
LEAST_NOISE = 1e-5
"""With no noise at all, repeats would make the covariance singular."""
DRIFT, DRIFT_ROUNDS = (0.2, 2.0), (25.0, 1.0)
"""The variance of the machine's good and bad spells, as a share of the noise, and how long one
lasts. Without this term, whatever ran in a good spell would take the credit for it."""
DECAY = (2e-5, 2.0)
"""The rate per round at which the knobs' effects change: hardly at all, unless the data insist."""
KNOB_SPREAD, KNOB_TAILS = 1.2, 2.0
"""The scale and the degrees of freedom of a Student's law for the logarithm of a knob's weight. Its
heavy tails let a few knobs matter far more than the rest."""
PART_SPREAD = 0.7
"""Lets a knob weigh differently in the joint and the additive part, since some act only alone."""
TASK_SPREAD = 0.5
"""The standard deviation of the logarithm of a workload's steepness."""
LIKENESS = {0.0: 0.11, 0.6: 0.28, 0.9: 0.28, 0.99: 0.33}
"""The correlations that a workload may have with an earlier one, with their prior chances. The
workloads of one system are mostly alike, and they often return."""
TEMPER = 0.5
"""Their likelihoods are raised to this power, since the kernel is never quite right."""

# Guards and failures

GUARD_UNIT = 0.35
"""The unit of a guard's slack. A guarded metric, such as a tail, varies more than the tuned one."""
FAILURE_UNIT = 0.15
"""The unit of success, which is 0.5, against failure, which is -0.5. Most moves change neither."""
CLEARANCE = 0.005
"""A round counts as at least this far from a limit, on the side of its verdict. Otherwise a value
that always meets the limit exactly would be a coin toss."""
GUARD_MEMORY = 8
"""An arm's slack and success are means of about so many rounds, so that they follow a change."""
GUARD_LIKENESS = 0.97
"""What did harm under one workload is taken to do so under the others, until it is seen not to."""

# Changes of workload

CLIP = 3.0
"""No round counts for more standard deviations than this, so a change takes at least three."""
CHANGE_EVIDENCE = 23.0
"""Twice the log likelihood ratio. Three clipped surprises pass it, and noise hardly ever does."""
WINDOW = 64
"""The rounds that the test looks at. The smallest shift that it sees is 0.6 standard deviations."""
FEWEST_REPEATS = 8
"""With fewer repeats, the noise is too unsure for that test."""
WATCH = 60
"""After so many calm rounds another arm runs, in case a change has left the incumbent as it was."""

# The acquisition

HORIZON = 80.0
"""A gain is counted over so many rounds, plus the workload's age: what has lasted tends to last."""
PATIENCE = 30.0
"""The trials that pay are ranked as if a gain lasted only so many rounds. The cheap ones then come
first, and what they teach may spare the expensive ones."""
TAIL = 0.7
"""The scale of the logistic law of an improvement, in standard deviations. It is a little wide,
since the model is too sure of what it has not tried."""
JUMP = 4.0
"""The largest jump in the metric, in scales, that may hide where the model expects none."""
NOVELTY, RESOLUTION = 2.5, 0.15
"""The weight of such a jump among a knob's untried values. The model alone would expect a plateau
to go on. A gap that is narrower than `RESOLUTION` of a range is less likely to hide one."""
CURIOSITY = 3.0
"""The same for whole configurations. It matters only in a small space, which it has tried in full,
so that two switches which help only together are found."""
CAUTION = 1.5
"""A trial's gain is multiplied by its chance of running cleanly, to this power. The points that
promise the most tend to be those that breach a guard, so 1 would be too bold."""
HARM = 0.8
"""A round does harm if it fails, breaches a guard, or runs below this share of the baseline."""
HARM_PRICE = 4.5
"""What such a round costs on top of what it loses: in scales if it is slow, or else in units."""
TRIAL_PRICE = 0.5
"""What any trial costs, in standard deviations of a round. It stops trials that teach nothing."""

# Few changes

CHANGE_PRICE, FINAL_PRICE = 0.5, 1.4
"""The price of log(1 + changed knobs), in standard deviations of a round, while searching and in
the recommendation. The first is lower, so that small gains can add up."""
GAIN_SHARES, LEAST_PRICE = (0.07, 0.3), 0.35
"""That standard deviation is kept between these shares of the gain, so that a small gain is not
priced away, and a large one carries no idle changes. At least `LEAST_PRICE` of it always stays."""
TRIAL_SHARE = 0.3
"""The share of that price that a trial bears. In full, it would keep new knobs from being tried."""
SETTLED = 300
"""From this round on all prices fall as 1/√t, since smaller gains can then be told apart."""
TENURE = 0.5
"""The incumbent gives way only to a lead of so many standard deviations. Each lucky trial would
otherwise bring its idle changes along."""
PROOF = 3.0
"""Some arm must beat the baseline by so many standard deviations. Of many, one always does by 2."""
PRUNING_HORIZON = 800.0
"""The horizon for undoing changes. The model doubts that many can go at once, so it is long."""
EXCURSION = 10
"""After so many trials in a row, a round repeats or simplifies the best configuration."""
CLOSING = 0.09
"""This last share of a run does only that, to settle the recommendation."""

# The trust region and the candidates

STRIDE = 0.3
"""A trial goes twice as far from the baseline as has run cleanly, plus this share of the range."""
CUT = 1 / 3
"""Nor does it cut a positive number to less than this share of the lowest that has run cleanly. On
a wide range one stride could otherwise take a heap from 256 MB to next to nothing."""
FIRST_MOVES, FEWEST_MOVES, MOST_MOVES = 3.0, 2.0, 0.25
"""A trial moves 3 knobs at first, and at least 2, since some help only in pairs. It may come to
move a quarter of the knobs more. With few moves, a cliff is easily pinned on one of them."""
GROWTH, SHRINKAGE = 1.15, 0.7
"""The factors on that number after a harmless new arm, and after a harmful one."""
NUDGES, EDGES, RETURNS = 0.3, 0.2, 0.1
"""The shares of moves that are a small step, go to the edge of the trust region, or go back to the
baseline. The rest are uniform draws."""
NUDGE = 0.25
"""A small step is at most this share of the range: about one ramp."""
BATCH, GENERATIONS, PARENTS = 96, 2, 8
"""Candidates are scored 96 at a time. The best 8 are bred, so that good moves meet in one trial."""

# Bounds on time and memory

CELLS, TASKS = 224, 12
"""The means that a posterior rests on, and the workloads that are remembered."""
REFIT, FIT_STEPS = 0.15, 8
"""The kernel is fitted again when there is 15% more to go on. Each fit goes on from the last."""
FRESH = 16
"""At most so many rounds are added to a posterior before it is built anew."""
RATION = 20.0
"""New arms are rationed to 20 √t in t rounds, so that a run without end stays small."""
CALM = 4
"""After so many rounds in which no trial paid, only one round in so many looks for one."""
PENDING = 64
"""The pending trials that are kept in view."""
POOL, LISTED = 8192, 256
"""Of a long list, so many arms are searched for neighbours, and so many are scored at a time."""

"""Every number that steers the learner, each with its reason. docs/model.md has the formulas.

Values are warped, so that 0.01 is about 1%. The *scale* is a difference that matters, and the
*unit* is how far apart arms typically lie. `tests/benchmarks/ablation.py` tests a setting's worth.
"""

# How a knob is seen

RUNGS = 100
"""Half a range is cut into this many steps. Finer ones could not be told apart by noisy rounds."""
SHORT_LIST = 24
"""A knob with no more values than this may act in no order, as when only powers of two are fast."""
MAGNIFICATION = 0.55
"""On a linear range, a share s from the baseline counts as s to this power. Such a range is a
guess, and often far too wide: 3 threads against 4 may matter more than 40 against 50."""
RAMPS = 4
"""The ramps in a whole range. They set the finest shape of a knob's effect; more only cost time."""
RAMP_WEIGHT, CURVE_WEIGHT = 1.2, 2.0
"""These make a usual move along a range count about as much as the flip of a switch, in the joint
part of the kernel and in its additive part."""
ROUGH_WEIGHT = 0.2
"""The weight of what a value of a short list does out of order."""
SHARED_WEIGHTS = (2.0, 0.8, 0.7)
"""The weights of what all knobs share: the effect of squared moves, of moves, and of switches. From
a good baseline most moves hurt, and from a poor one most help. A few trials show which."""

# Sizes

SCALE, FLAT = 0.15, 0.02
"""The scale is 15%. A metric whose whole span is under 2%, such as an availability, sits on an
offset, so its scale is 15% of that span."""
BAND = 1.5
"""Values within so many scales of the good arms and of the baseline are not compressed."""
SPREADS = 2.0
"""The unit in spreads of the measured arms, which crowd around the best. It is at least the scale,
or it would shrink on a plateau, and the search would stall there."""

# The prior. Each pair is a median, and the standard deviation of its logarithm.

JOINT = (6.0, 0.7)
"""The variance of the part in which knobs interact, in squared units. Far points differ by much."""
STRETCH = (4.0, 1.0)
"""The weights of all knobs in a squared distance, added up: about four moves make a new point."""
ADDITIVE = (2.5, 1.5)
"""The variances of all knobs' own effects, added up. Whether they add up is left to the data."""
OWN = (0.02, 1.2)
"""The variance of what an arm shares with no other."""
RESIDUAL = 0.05
"""The same within one workload, as a share of the noise. It is not fitted, since one good arm among
equals does not show in the likelihood before it is found."""
LEVEL = 0.5
"""The variance of what all arms share under one workload, around the mean of its rounds."""
NOISE = (0.09, 2.5)
"""The variance of one round, in squared scales. Systems differ, and repeats soon settle it."""
NEAR = 8
"""Only repeats within so many rounds of each other show the noise. Others show the drift too."""
LEAST_NOISE = 1e-5
"""With no noise at all, repeats would make the covariance singular."""
DRIFT, DRIFT_ROUNDS = (0.2, 2.0), (25.0, 1.0)
"""The variance of the machine's good and bad spells, as a share of the noise, and how long one
lasts. Without this term, whatever ran in a good spell would take the credit for it."""
DECAY = (2e-5, 2.0)
"""The rate per round at which the knobs' effects change: hardly at all, unless the data insist."""
KNOB_SPREAD = 2.2
"""The standard deviation of the logarithm of a knob's weight. A few matter far more than most."""
TASK_SPREAD = 0.5
"""The standard deviation of the logarithm of a workload's steepness."""
LIKENESS = {0.0: 0.11, 0.6: 0.28, 0.9: 0.28, 0.99: 0.33}
"""The correlations that a workload may have with an earlier one, with their prior chances. The
workloads of one system are mostly alike, and they often return."""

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
EXCURSION = 10
"""After so many trials in a row the incumbent runs again, which gives the test its repeats."""
WATCH = 40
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
REPEATS = 16
"""An arm is also tried if so many rounds of it would pay. Under heavy noise no single round can
change the model's mind, and a good arm with a bad start would never run again."""
JUMP = 2.0
"""The mean size, in scales, of a jump in the metric that hides where the model expects none."""
NOVELTY, RESOLUTION = 3.5, 0.25
"""The weight of such a jump among a knob's untried values. The model alone would expect a plateau
to go on. Within `RESOLUTION` of a range from a value that has run, a jump is less likely."""
CURIOSITY = 4.5
"""A whole configuration has the weight (this / the size of the space)². A space of a few dozen is
then tried in full, and more than once, so that one better arm is found under heavy noise."""
HARM = 0.8
"""A round does harm if it fails, breaches a guard, or runs below this share of the baseline."""
HARM_PRICE = 5.0
"""What such a round costs on top of what it loses: in scales if it is slow, or else in units."""
TRIAL_PRICE = 0.5
"""What any trial costs, in standard deviations of a round. Without it, a live system would be
changed in every round for next to nothing."""

# Few changes

CHANGE_PRICE, LEAST_PRICE = 1.4, 0.2
"""The price of log(1 + changed knobs), in standard deviations of a round: luck must not pay for a
change. Where there is little noise it is the second figure, in scales."""
GAIN_SHARE = 0.3
"""But it is at most this share of the best gain, so that a small gain is not priced away."""
SEARCH_SHARE = 0.15
"""The share of that price that the incumbent bears. In full, small gains could not add up."""
SETTLED = 300
"""From this round on, prices that rest on the noise fall as 1/√t: more can then be told apart."""
TENURE = 0.5
"""An arm gives way only to a lead of so many standard deviations. Each lucky trial would otherwise
bring its idle changes along."""
PROOF = 3.0
"""Some arm must beat the baseline by so many standard deviations. Of many, one always does by 2."""
PRUNING = 30.0
"""The price that a simpler recommendation would save is counted over so many rounds."""
DOUBT = 4.0
"""Widens the law of a pruned configuration's lead. Where changes have always run together, the
model shares their gain among them, though on a real system it mostly comes from one or two."""
CLOSING, CLOSING_SHARE = 24, 0.2
"""The last so many rounds of a run only prune, but no more than this share of a workload's."""

# The trust region and the candidates

STRIDE = 1 / 3
"""A trial goes at most this share of a range beyond the values that have run cleanly."""
CUT = 1 / 3
"""Nor does it cut a positive number to less than this share of the lowest that has run cleanly. On
a wide range one stride could otherwise take a heap from 256 MB to next to nothing."""
MOVES, MOVE_SHARE = 4, 0.3
"""A trial moves so many knobs, and one more for each clean round, up to this share of them more.
With few moves, a cliff is easily pinned on one. With more, idle knobs are ruled out sooner."""
NUDGES, EDGES, RETURNS = 0.3, 0.15, 0.1
"""The shares of moves that are a small step, go to the edge of the trust region and so widen it, or
go back to the baseline. The rest are uniform draws."""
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

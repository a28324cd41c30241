"""The tuned numbers of the methods that choose for themselves, each with its reason.

They decide what an estimate costs, and when it warns.
"""

# Transition times.
EXITS_PER_WALKER = 16  # Twice the shortest burn-in, which then wastes a third of the cycles.
# A pilot's walkers. The most give the frequency of a mode to 5%, and the fewest still see a drift.
MOST_WALKERS, FEWEST_WALKERS, WALKERS_IF_BLACK_BOX = 256, 32, 16
USUAL_CYCLE = 50  # In steps. It only tells whether the most walkers are cheap.
FEWEST_CYCLES = 8  # Of burn-in, so that the quarter which is tested holds two.
MOST_CYCLES = 512  # A longer burn-in would cost several times the splitting that it serves.
DRIFT = 3  # In standard errors. Three quantities are tested, so 1% of pilots double by chance.
LEARNING_CYCLES, LEARNING_BURN_IN = 4, 32  # Rough exits do for learning; a core's cycles are short.
TIME_RUNS, MOST_TIME_RUNS = 32, 4096  # The fewest with a steady error bar, and 128 times that.
TIME_PILOT_RUNS, TIME_MARGIN = 24, 1.7  # They give the variance to 30%, which the margin covers.
# From a start outside A. With fewer hits in the usual 1,024 paths, the time is under 1% too long.
START_PATHS_PER_WALKER, FEWEST_DIRECT_HITS = 4, 3
EXITS_PER_START_PATH = 8  # A first passage has far less variance than a replica of splitting.
ENTRIES_PER_RUN = 4  # Where few paths fall to A, they are the whole of the time.
LONG_PASSAGE = 20  # In cycles. A shorter one is lost among the thousands that make it rare.
FEWEST_LONG_CYCLES = 5  # With so many, the error bar knows of them.
CLEAR_MISS = 1.25  # The error bar of 32 runs is itself uncertain by half of this excess.

# The core of A, for dynamics with inertia.
# In units of 1 / friction. Energy decays as exp(-friction t), so a start 100 kT up has cooled.
RELAXATION = 8
# The steps for which a walker is followed, in search of the core or of a way out of A. A job
# makes thousands of cycles, so it could not afford longer ones.
CORE_SEARCH, CORE_SEARCH_IF_BLACK_BOX = 2**16, 2**9
CORE_SEARCH_RELAXATIONS = 8  # At very low friction, the search lasts this many relaxations.
MOST_COUPLED = 16  # Normal modes cost the square of the dimension; larger systems use coordinates.
# The kinetic energy of more degrees of freedom fluctuates by over 20 kT, which hides any barrier.
MOST_FREEDOM_FOR_REST = 1000

# Splitting: its warnings, which scripts/validate_error_bars.py calibrates.
FEWEST_EFFECTIVE_RUNS, LARGEST_SKEW = 5, 0.7  # With a skew of 0.45 to 0.7, intervals still cover.
SEARCH_DEPTH = 5  # Of the heated paths. At 7.5 they too can miss a channel; at 4 it fades.
SEARCH_SPACING, SEARCH_STAGES = 1.5, 16  # In depth, and the most. Gains peak within one such step.
# One heated path for so many replicas costs a fifth of the job's steps. The bounds come next.
REPLICAS_PER_SEARCHER, FEWEST_SEARCHERS, MOST_SEARCHERS = 4, 512, 4096
SEARCH_BYTES = 2**24  # For one stage. Larger states are not searched.
SEARCH_RUNS = 8  # Fewer make a pilot, which is not worth a search.
# From each level. A channel with half of p may have only a twentieth of the heated paths.
SEARCH_SHOTS, SEARCH_SHARE = 512, 0.02
# The limit on e^gain is this times the root of all replicas. More replicas see rarer states, but
# their narrower interval is also spoilt by a smaller channel.
GAIN_PER_ROOT = 50
SEARCH_PATIENCE = 2  # In mean reactive paths, for each stage. Heat can trap a path.
LARGEST_LOSS = 8  # Of lineages. Coarse steps can cost even a learned committor this much.

# Learning: the first runs, which measure -log p (the depth) and the length of a path.
FIRST_RUNS = 4  # Both are needed only within a factor of two.
# If none reaches B, as with a flat ξ, louder noise and this many times the replicas are tried.
RESCUE_HEATS, RESCUE_REPLICAS = (3.0, 10.0, 30.0), 8
RESCUE_DEPTH, RESCUE_LENGTH = 20, 2000  # Generous guesses, which only bound those runs.

# Learning: exploration.
# Without hot runs, the three-hole's committor lacks a channel and guiding finds half of p.
COLD_RUNS, HOT_RUNS = 10, 6
# The hottest run has this depth, at which every channel is in use; but it is always heated.
HOTTEST_DEPTH, LEAST_HEAT = 4, 2.0
# No run is heated beyond the first that had this depth. If none had, the heat grows by this power.
EASY_DEPTH, REHEATING = 1.0, 1.5
FALSE_DEPTH = 1.5  # Learning starts again if the depth turns out to be this many times smaller.
# A run's replicas. With these it yields about as many distinct states as a round takes.
STATES_PER_EXPLORER, FEWEST_EXPLORERS, SHOOTING_EXPLORERS = 32, 16, 64
EXPLORING_KILL = 3  # One in so many. Large kills make few waits for the last path.
FRAMES_PER_PATH = 24  # Closer frames say the same.
LONGEST_PATH = 20  # In mean reactive paths. A heated path can be trapped where no true one goes.
DEPTH_MARGIN = 30  # A run that is this far past twice the depth is climbing a false slope of ξ.

# Learning: bursts.
# The starts in a round. Four rounds of them hold about 13 examples for each default parameter.
STATES, STATES_IF_BLACK_BOX, FEWEST_STATES = 2048, 256, 64
STATE_BYTES = 2**22  # Large states are fewer, so that the ends of their bursts fit in memory.
BURSTS_PER_STATE = 8  # Enough to take the noise out of the residual. More gained nothing.
# A burst ends when log(weight × h) has moved this far, which bounds the variance of its target.
# So its length suits itself to the problem, the place and the quality of the network.
BURST_SCATTER = 1.5
LAG_SHARE, SHORTEST_LAG = 0.25, 8  # Of a reactive path, and in steps: q crosses it in a few fits.
FALL_WITHOUT_HITS = 3.0  # Of log h, when every burst ends with h = 0, which has no logarithm.
# Enough to tell whether a step has a gradient, and whether it leaps. Large states are fewer.
PROBED_STATES, PROBED_NUMBERS = 256, 2**15
# With this mean share of q in leaps, the tries that find them are worth their cost.
LEAP_SHARE, LEAPING_TRIES = 0.02, 9

# A step that jumps is guided by these evenly spread tries, which cover only a few draws well.
JUMPING_TRIES, MOST_DRAWS_FOR_JUMPS = 17, 4

# Learning: its price, in the nominal seconds of `engine/prices.py`.
USUAL_ROUNDS = 6  # An allowance is shared out as if for these.
DEAREST_ROUND = 20.0  # With no allowance. Paths of 1e5 steps would make a full round take minutes.
# A dear round shrinks no further: a fit needs as many states as half its parameters, and shorter
# bursts and lives would show only the rattling within a well.
STATES_IF_DEAR, LAG_IF_DEAR, SHORTEST_LIFE = 256, 64, 2048
FIT_SECONDS_PER_STATE, COMPILING_SECONDS = 1.5e-4, 1.0
BURST_DEARNESS = 3.0  # In plain steps: a guided step costs about six, and bursts end halfway.

# A ξ is read at every step if it costs under this share of one. Otherwise it is read until it
# costs one part in so many of the steps between readings, or once in the longest period.
CHEAP_XI, PERIOD_PER_DEARNESS, LONGEST_PERIOD = 0.5, 8, 32

# Learning: fitting.
ROUNDS_KEPT = 4  # Older bursts were guided by a network that is now known to be wrong.
GUESSES = 1024  # Of log q, from the levels of splitting, for the first fit.
GUESSES_WORTH = 50  # The guesses of one run share their errors, so they count as few examples.
BURST_WORTH = 0.5  # Of an independent example, since a round starts from some states twice.
HIGHEST_GUESS = -0.2  # The last level has log q = 0, whose logit is infinite.
OUTPUT_RANGE = 4  # A new network's output covers this; a gain stretches it to the range of log q.
MOST_PARAMETERS = 1600  # Beyond this, a Gauss-Newton step costs more than it gains over Adam.
FIT_ITERATIONS = 8  # Each has new targets, and so carries q one burst farther.
RIDGE = 0.5  # The precision of the prior on every parameter, whose own scale is about 1.
# The same, over an input's use. Slopes along idle inputs are noise in guiding: without it,
# Müller-Brown takes 10 to 25% more steps.
SPARSITY = 4.0
LEAST_USE = 1e-3  # So that an input that was removed can come back.
WILD_PULL, LEAST_PULL_NOISE = 2.0, 1e-3  # They bound the noise that scales the prior.
# Marquardt's damping. It rises faster than it falls, as a refused step wastes an evaluation.
FIRST_DAMPING, DAMPING_FALL, DAMPING_RISE, DAMPING_TRIALS = 1e-3, 3, 5, 8
ADAM_STEPS, ADAM_BATCH = 60, 512  # They stand for one iteration: about four passes over the data.
ADAM_RATE, ADAM_BETAS, ADAM_WARM_UP = 5e-3, (0.9, 0.99), 20  # A short memory, as targets move.

# Learning: tests of symmetry.
MOST_RAW_NUMBERS = 8  # The network learns the symmetries of so few by itself.
MOST_BATH_COORDINATES = 32  # And it learns to ignore so many that the sets do not read.
MOST_PROBES, TRIAL_NUMBERS = 16, 2048  # Few states, since a large one shows more by itself.
TRIAL_STEPS_IF_BLACK_BOX = 256  # Enough for a solute in a solvent, and 1% of a round's bursts.
WITNESSES = 128  # The states among which those nearest to the sets are sought.
# A step whose noise cannot be moved with the state is compared in law, on draws of so many numbers
# in all, which take some 50 ms. Spins are cheap, and seldom flip.
DRAWN_NUMBERS, DRAWN_SPINS, FEWEST_DRAWS = 2**15, 2**19, 64
REFUTING_ERRORS = 5.5  # Standard errors. Of 10,000 numbers, none passes this by chance.
MOST_CLASSES = 8  # Of exchangeable particles. The search costs their square.
MOST_SHAKEN = 128  # Classes that are each tested for whether the sets read them.

# Learning: invariant features.
MOST_INVARIANTS = 24  # With the default network, they leave room under MOST_PARAMETERS.
# Particles whose neighbours are counted, at the cost of all pairs. With no symmetry of space they
# are more likely oscillators in a mean field, whose step costs far less.
MOST_PAIRED, MOST_PAIRED_WITHOUT_SPACE = 1024, 32
SHELLS = (1.4, 1.9, 1.1)  # In spacings: past the first neighbours, at the second, and at contact.
MOST_COMPONENTS = 4  # A longer axis is one of the lattice.
FIELD_SCALES = (5, 3, 2)  # Doublings of the smoothing in 1, 2 and 3-D: droplets of some 100 sites.
# The states on which features are chosen: several for each, and a tenth of a second's worth.
FEWEST_CHOOSING_STATES, MOST_CHOOSING_STATES, CHOOSING_NUMBERS = 96, 1024, 2**21
# Shares of variance. A feature is left out if the others give all but the first, and comes first
# if it explains the second of the sets' closeness. Missing the third of both sets, they are no use.
LEAST_NOVELTY, LEAST_GAIN, MOST_UNEXPLAINED = 1e-5, 0.02, 0.5
LEAST_VARIATION = 2048  # In roundings. The network would magnify those of a steadier feature.
ORDER_GAIN = 0.1  # Bond order costs up to ten steps, so it must explain this much more of a set.

# Learning: when to stop.
WILD_LOG_RATIO = 3.0  # The square of one wild burst would swamp the residual in rounding errors.
FEWEST_ROUNDS = 5  # A channel that only hot runs have seen takes this long to fill in.
POOR_RESIDUAL = 0.5  # Above this, guiding fails, so learning goes on while it may.
# Fits that change log q by less than this share of its residual have met the network's limit,
# such as the edge of A in phase space, where q jumps.
STILL = 0.25
STALLED_ROUNDS, PROGRESS = 3, 0.9  # With few states, noise is the limit: the error stops falling.
SHORT_OF_TOLERANCE = 3  # Learning that is cut short within this factor of it does not warn.

# On a GPU, idle threads are free, so learning and pilots grow by up to these factors to fill it.
# The cost of a fit grows with its states, and a pilot should not outgrow the sample.
LEARNING_FILL, PILOT_FILL = 4, 16

# What `estimate`, and splitting in `estimate_time`, spend. Prices are in nominal seconds.
CHEAP_SECONDS = 0.15  # A pilot of this price is no dearer than compiling its kernel.
INSTANT_SECONDS = 0.05  # A sample of this price is drawn even when the time is up.
# Learning may always have the first; or the second, for its committor, if brute force is as cheap.
FEW_SECONDS, MOMENT = 6.0, 2.5
LEARNING_WORTH = 0.3  # Of the price of the answer without it: the most that it can waste.
# Learning is first brief. On the three-hole that takes a quarter of the time, and guides as well.
BRIEF_STATES, BRIEF_HIDDEN, BRIEF_ROUNDS, BRIEF_TOLERANCE = 1024, (16, 16), 8, 0.2
WORTH_TUNING = 3.0  # A dearer sample by AMS repays further pilots, and another kernel.
HANDICAP = 4.0  # On the price that a doubtful pilot foretells, which is mostly too low.
STEPS_PER_BIRTH = 4  # Starting a path costs about as much.
LONGEST_WAIT = 50  # In mean reactive paths. The tail of a wait in a well is exponential.

# Their pilots. A size counts all paths, or the replicas of all runs.
# The usual runs give the variance of AMS to 20%, and those that may plan a sample to 40%.
PILOT_RUNS, PLANNING_RUNS, FEWEST_RUNS = 64, 16, 8
# A run has this many replicas for each factor e in 1 / p, which keeps its estimate from being
# very skewed. Beyond the most, more runs are as good, and give a better error bar.
REPLICAS_PER_DEPTH, FEWEST_REPLICAS, MOST_REPLICAS = 6, 64, 2048
DEEPEST = 100  # A pilot that finds less than exp(-100) is more likely wrong than right.
PILOT_KILL = 4  # One in so many: a quarter costs 15% more variance than one at a time.
PILOT_PATHS = 8192  # Their largest 270 weights give the tail index to 6%.
GUIDED_RUNS, PATHS_PER_RUN = 512, 16  # Many runs make a steady error bar, which needs less margin.
PLAIN_HITS, PLAIN_SIGMAS = 16, 2.5  # So many give the cost of brute force to 25%, with this margin.
HOPELESS = 0.85  # With this relative error, one run holds nearly all of the estimate.
NOISY = 0.2  # A pilot with a larger relative error says too little of its own variance.
AGREEMENT = 0.999  # The level of two intervals that must overlap. A job compares up to ten pairs.
HOPELESS_TAIL = 0.7  # Below this, the tail index may still fall to a sound one as a sample grows.
# The sample is drawn once, so its size rests on the pilot alone. That grows by this factor, to at
# most so many times the usual size, until the sample is at most this many times as large.
GROWTH, MOST_GROWTH, MOST_EXTRAPOLATION = 4, 64, 24
# On the variance, over the root of a pilot's runs. The noise in two error bars then seldom misses.
MARGIN_FOR_ONE_RUN = 6.4
MARGIN_PER_TAIL = 1.5  # A sample's variance grows with its size when its weights have a tail.
# Unequal stages. A third pass each, which resolves a well, and costs 25% more variance than AMS.
STAGE_SHARE, STAGING_GAIN = 1 / 3, 2.0
STAGE_PATHS, MOST_STAGE_PATHS, MOST_STAGE_RATIO = 24, 2**15, 256  # With the fewest, few runs die.
LEAST_STAGE_VARIANCE = 0.5  # Nearly all pass the last stage, but a pilot is too small to be sure.
# Whole paths need more tries than bursts: on the three-hole at dt = 0.05, 27 have a sound tail
# where 9 do not. Each is compiled as another step, so only for states of up to so many numbers.
PATH_TRIES, LARGEST_FOR_PATH_TRIES = 27, 32
# Of a time budget: learning's share of the whole, and a pilot's or the sample's of what is left.
LEARNING_SHARE, PILOT_SHARE, SAMPLE_SHARE = 0.5, 0.15, 0.9
PATH_BYTES, FEWEST_PATHS = 2**27, 64  # Kept paths: enough to draw, and small enough to save.

# The sizes of the equilibrium route. Where steps are dear, pilots have a share of their full size.
# A step costs in proportion to the state. With this many numbers, full pilots take about a minute.
# A larger state shrinks them, unless an error below this one makes the answer dear enough.
FULL_SIZE_STATE, FULL_SIZE_ERROR = 160, 0.1
FULL_SIZE_STEPS = 4e7  # Of a whole job. A budget of time that buys fewer shrinks the pilots too.
LEAST_SHARE = 1 / 8  # It leaves 16 walkers in a pilot, which give a variance to 35%.
# The walkers of a large state may lengthen their step, by so many times at most, while (ω dt)² of
# its stiffest coordinate stays under this times the aim. They then err by about a tenth of the aim.
LONGEST_STEP, STIFFNESS_PER_ERROR = 4, 0.4
# A job that would end later than this share of its budget is refused, unless it is so small, in
# steps times the numbers in a state, that it takes a second or two.
OVERTIME, SMALL_JOB = 1.15, 1e8
# On a large state, learning costs about this many times the pilots of the rough coordinate.
LEARNING_OVER_PILOTS = 8

# Learning a coordinate of the positions, for the reactive flux.
SEARCH_HEATS = (1.0, 2.0, 4.0, 8.0)  # Factors on the temperature, until windows reach B.
MOST_RAW_POSITIONS = 6  # With more, the network also reads the rough coordinate.
GUIDE_RESIDUAL = 0.1  # It does so too if its features miss that by this share of its spread.
# A hidden channel takes one fit to be found, and another to be put level with the known one.
FEWEST_COORDINATE_ROUNDS, MOST_COORDINATE_ROUNDS = 3, 14
# Crossings in the time of one free flight across. A perfect coordinate gives about 0.25.
GOOD_CROSSINGS, FAIR_CROSSINGS = 0.08, 0.025
COORDINATE_HIDDEN = (16, 16)  # It is evaluated, with its gradient, in every step of a walker.
COORDINATE_GAIN = 1.2  # Learning goes on while a round makes walkers mix this much faster.
# Of a time budget: no round of learning begins that would end later, and no pilot or test.
COORDINATE_TIME_SHARE, FLUX_PILOTS_TIME_SHARE = 0.3, 0.7
COORDINATE_FITS, COORDINATE_ROUNDS_KEPT = 2, 3  # A fit carries log q about 8 kT down the barrier.
# A fit is halved until the logit changes by no more in one step. Sound fits stay under 1.1 even on
# a barrier of 40 kT, and those that threw walkers off had 4 to 9.
STEEPEST_LOGIT, CLIFF_HALVINGS = 1.5, 6
SHOTS_PER_ROUND = 1024  # They place the surface q = 1/2 to about 0.03.
SHOT_REACH = 2.5  # Beyond this logit, too few shots reach the other set to say how few.
BURST_CHANGE = 1.2  # The RMS change of the logit in a burst. More makes its target too skewed.
HOT_BARRIER_LEFT = 2.5  # In their own kT. A full bias would favour the channel that is known.

# The pilots of `estimate_time`.
# The other routes spend about this on learning and pilots. A slow back end waits for the last path.
BRUTE_FORCE_STEPS, BRUTE_FORCE_STEPS_IF_SLOW = 4e7, 1e6
BRUTE_FORCE_IF_IN_DOUBT = 25  # Times that budget: minutes, to be rid of a warning.
# On the variance. The error bar of the most runs gives it to 11%, and that of the fewest to 35%.
BRUTE_FORCE_MARGIN, MOST_PLAIN_RUNS = 1.3, 1024
ARRIVALS_FOR_COST = 10  # They give the cost of brute force to 30%.
# Of that cost. Pilots of the flux that need more would hardly pay, even if they then succeed.
FLUX_PILOTS_SHARE = 0.25
PLAIN_PATHS, PATHS_PER_PLAIN_RUN = 64, 16
PLAIN_STEPS, PLAIN_STEPS_IF_BLACK_BOX = 2048, 32  # The least for a pilot path: some tens of cycles.
PLAIN_PILOT_SECONDS = 1.0  # Nominal. Where steps are dear, the first pilot is shorter.
SPLITTING_PILOT_REPLICAS = 256

"""Each cause's kind and its words, the gravest first. A text says what is wrong and then, after "; ", what to do.

`{names}` stands for all the subjects, `{0}` for the first, and any other gap for one of the finding's values.
"""

from covey.fusion.diagnosis.symptoms import Cause

WORDS: dict[Cause, tuple[str, str]] = {
    Cause.RANGE_UNIT: (
        "units",
        "the ranges of {names} fit the anchors once they are divided by {factor:g}; "
        "give the ranges and the anchors' places in metres",
    ),
    Cause.LENGTH_UNIT: (
        "units",
        "the ranges of {names} are about {range:.0f} m and change by {rate:.0f} m/s, far faster than a robot moves, "
        "so they seem to be in millimetres or another unit; give the ranges and the anchors' places in metres, "
        "or name the unit in a log's headings, as in 'range (mm)' and 'x (mm)'",
    ),
    Cause.FAR_RANGES: (
        "units",
        "the ranges of {names} are about {range:.0f} m, farther than a ranging radio reaches; "
        "give the ranges and the anchors' places in metres",
    ),
    Cause.ANCHORS_SWAPPED: (
        "anchor_misplaced",
        "{0} and {1} seem to be swapped, for the ranges fit once each has the other's place; "
        "exchange their places or their radio ids",
    ),
    Cause.ANCHORS_MAYBE_SWAPPED: (
        "anchor_misplaced",
        "{0} and {1} seem to be swapped, or else {2} and {3}, which fits as well; check their places and radio ids",
    ),
    Cause.ANCHOR_MOVED: (
        "anchor_misplaced",
        "{0} is not where it is said to be: its ranges read {error:.2f} m {way} while the others agree; "
        "put it back or measure its place again, and check that nothing stands in front of it",
    ),
    Cause.ANCHORS_DO_NOT_FIT: (
        "anchor_misplaced",
        "the ranges do not fit the stated places of {names}, by {error:.1f} m or more, and do not tell which is wrong; "
        "measure the places again, check the radios' ids and calibration, or add an anchor",
    ),
    Cause.TURN_UNIT: (
        "units",
        "the turn rate of {names} is often over {rate:.0f} rad/s, which looks like degrees a second; "
        "give it in rad/s, or name the unit in a log's heading, as in 'wz (deg/s)'",
    ),
    Cause.TURN_SIGN: (
        "motion_mismatch",
        "the ranges show {names} turning against the reported turn rate; the gyro's z must point up, with a left turn "
        "positive, so check its sign and mounting, and that the anchors' x and y are not mirrored",
    ),
    Cause.TWIST_FRAME: (
        "motion_mismatch",
        "the velocity of {names} fits the ranges only if it is taken in a fixed frame, such as odom; "
        "give it in the body frame, with x forward",
    ),
    Cause.TURN_GAIN: (
        "motion_mismatch",
        "the ranges show that the turns of {names} are {gain:.2f} times those reported; "
        "check the gyro's scale, or the wheel track if the turn rate comes from the wheels",
    ),
    Cause.SPEED_GAIN: (
        "motion_mismatch",
        "the ranges show that the speed of {names} is {gain:.3g} times that reported; "
        "check the wheels' size, and that speeds are in m/s and lengths in metres",
    ),
    Cause.GYRO_AGAINST_WHEELS: (
        "motion_mismatch",
        "the gyro of {names} reads {gain:.3g} times the turn rate of the wheels or commands; "
        "both must be in rad/s with a left turn positive, so check their signs and units, and the gyro's mounting",
    ),
    Cause.ZERO_RANGES: (
        "range_invalid",
        "ranges to {names} read zero at times, as some radios write for a peer that they do not hear; "
        "such ranges are dropped, but check the power and reach of {names}",
    ),
    Cause.FROZEN_RANGES: (
        "range_invalid",
        "ranges to {names} freeze at times, as some radios repeat their last value for a peer that they do not hear; "
        "such ranges are dropped, but check the power and reach of {names}",
    ),
    Cause.AMBIGUOUS: ("ambiguous", "the inputs of {names} fit more than one pose: {why}"),
    Cause.NO_COMMANDS: (
        "unused_input",
        "no velocity commands reach {names}, so ranges alone are used and the heading is not known; "
        "send the robot's velocity to the node, or set filter.motion_model: constant_velocity",
    ),
    Cause.NOISE_TOO_LOW: (
        "noise_mismatch",
        "the ranges of {names} scatter by {measured:.2g} m, but their noise is given as {stated:.2g} m; "
        "set noise.range to {measured:.2g} or more",
    ),
    Cause.NLOS: (
        "nlos",
        "ranges to {names} read about {excess:.1f} m long at times, as on a blocked path (NLOS); "
        "raise the anchors and the antennas clear of what is in the way, or add anchors",
    ),
    Cause.SLIP: (
        "slip",
        "the wheels of {names} seem to slip, for about {share:.0%} of the time; "
        "drive more gently, or give the velocity from a sensor that does not slip",
    ),
    Cause.NOISE_TOO_HIGH: (
        "noise_mismatch",
        "the ranges of {names} are good to {measured:.2g} m, but their noise is given as {stated:.2g} m; "
        "a lower noise.range would give better poses",
    ),
}

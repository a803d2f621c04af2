"""On soft ground a robot slides downhill as it drives, the more the steeper the slope.

A filter that knows nothing of this explains a slow climb and a fast descent by a nose that points higher than it does,
and so drifts upward. One that has learnt it can tell its tilt from its speed.
"""

from covey.fusion.kernels.arrays import Array, Singles
from covey.fusion.kernels.compiled import kernel, shared
from covey.fusion.kernels.rotations import Quaternion, Triple, cross, plus, rotate, scaled

UNEVENNESS = 0.13  # rad/√Hz; soil that gives way does so unevenly, as if the slope had this noise


@shared
def downhill(attitude: Quaternion) -> Triple:
    """Return the projection of straight down on the ground. Its length is the sine of the slope."""
    up = rotate(attitude, (0.0, 0.0, 1.0))
    return plus(scaled(up, up[2]), (0.0, 0.0, -1.0))


@kernel
def slide(particles: Singles, dt: float, sliding: float) -> None:
    """Slide each particle downhill by its own tilt. `sliding` is the distance for each radian of slope."""
    for i in range(particles.shape[1] if sliding else 0):
        down = downhill((particles[6, i], particles[7, i], particles[8, i], particles[9, i]))
        for axis in range(3):
            particles[axis, i] += sliding * down[axis]
            particles[3 + axis, i] += sliding / dt * down[axis]


@kernel
def linear_slide(transition: Array, dt: float, sliding: float, attitude: Quaternion) -> Triple:
    """Add to the step's transition what a wrong tilt does to the slide. Return the slide at this attitude."""
    up = rotate(attitude, (0.0, 0.0, 1.0))
    for turn, unit in enumerate(((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))):
        tipped = cross(unit, up)
        for axis, change in enumerate(plus(scaled(tipped, up[2]), up, tipped[2])):
            transition[axis, 6 + turn] += sliding * change
            transition[3 + axis, 6 + turn] += sliding / dt * change
    return scaled(downhill(attitude), sliding)

import numpy as np
import pytest

from covey.fusion.filter.motion_models.slopes import downhill, linear_slide, slide
from covey.fusion.kernels.rotations import from_rotation_vector, multiply

TILTED = multiply(from_rotation_vector((0.0, 0.0, 0.7)), from_rotation_vector((0.1, -0.2, 0.0)))


def test_a_robot_with_its_nose_up_slides_back_along_the_ground():
    sine, cosine = np.sin(0.2), np.cos(0.2)
    assert downhill(from_rotation_vector((0.0, -0.2, 0.0))) == pytest.approx((-sine * cosine, 0, -sine * sine))


def test_the_linear_form_agrees_with_the_particles():
    turns = np.vstack([np.zeros(3), 1e-3 * np.eye(3)])
    particles, transition = np.zeros((10, 4), np.float32), np.zeros((9, 9))
    particles[6:] = np.transpose([multiply(from_rotation_vector(turn), TILTED) for turn in turns])
    slide(particles, 0.2, 0.05)
    assert particles[:3, 0] == pytest.approx(linear_slide(transition, 0.2, 0.05, TILTED), abs=1e-6)
    assert (particles[:6, 1:] - particles[:6, :1]) / 1e-3 == pytest.approx(transition[:6, 6:], abs=1e-3)

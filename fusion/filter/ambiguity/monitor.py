"""Watches a filter for poses that fit as well as its own, and lie far from it.

A filter settles on one such pose by chance, and is sure of it. So once a second the recent ranges to references are
fitted anew, from many starts. The fits that cost little more than the best are the *hypotheses*. While they lie apart,
the status is `ambiguous` and the covariance covers them. When one is left, the filter is moved there if need be.

Once position and attitude are both known, the filter is left to keep them, and the monitor sleeps.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from covey.fusion.filter.ambiguity import hypotheses
from covey.fusion.filter.ambiguity.fixity import Fixity
from covey.fusion.filter.ambiguity.geometry import Kind, Layout, Plane, layout_of, stated_side
from covey.fusion.filter.ambiguity.hypotheses import FAR, angles_to, lie_apart
from covey.fusion.filter.ambiguity.references import ReferenceWindow
from covey.fusion.filter.ambiguity.solver import HYPOTHESIS, EarlierPose, fit
from covey.fusion.filter.pose_filter import PoseFilter
from covey.fusion.filter.posterior import UNIFORM_FROM
from covey.fusion.filter.state import POSITION, Estimate, Motion, Prior, Status, free_axes
from covey.fusion.kernels.arrays import Records
from covey.fusion.kernels.rotations import IDENTITY, inverse, multiply, quaternion, triple

PERIOD = 1.0  # s between fits
MIN_RANGES = 8  # before the first fit, unless the filter says sooner that it is tracking
DRAWN_STARTS, KEPT_HYPOTHESES = 12, 12
DECISIVE_CHI2 = 12.0  # by which a fit must cost more than the best, to be ruled out: odds of 400 to 1
FOLLOWED_CHI2 = 6.0  # by which the filter's hypothesis may cost more than the best
TIE_CHI2 = 2.0
KNOWN_ATTITUDE = 0.3  # rad
TOO_WIDE, TOO_WIDE_SHARE = 2.0, 0.5  # a sigma over both, in m and as a share of the ranges, is no fix
PINNED = 1.5  # m; a start that is known as well as this settles a rotation
PRIOR_LIFE = 10.0  # s for which an unknown attitude gets to show in the track, before the prior is renewed
CARRIED = 2.0  # times the filter's search, for a robot may have been moved farther than its ranges changed
MIN_SPEED = 0.3  # m/s that a robot with no odometry may have beyond its estimate
MIN_SIGMA = 0.05  # m or rad, of a prior


class Ambiguity(NamedTuple):
    kind: Kind
    links: tuple[int, ...]
    """The references that it hears."""


class AmbiguityMonitor:
    """Reviews each estimate of one filter. `has_odometry` says whether that filter's motion model uses any."""

    def __init__(self, watched: PoseFilter[Any], has_odometry: bool, random: np.random.Generator) -> None:
        self._filter, self._has_odometry, self._random = watched, has_odometry, random
        self._setup = setup = watched.setup
        self._free = np.delete(free_axes(setup.planar), np.s_[3:6]) * [1, 1, 1, *[has_odometry] * 3]
        self._side = watched.side = stated_side(setup.anchors, setup.planar, setup.side)
        self._window = ReferenceWindow(setup, has_odometry, random)
        self.restart(setup.prior)

    def restart(self, prior: Prior) -> None:
        """Forget all but this about the present pose."""
        self._window.clear()
        self._prior, self._prior_at = prior, self._window.now
        self._hypotheses, self._fitted_at = np.zeros(0, HYPOTHESIS), self._window.now
        self._relocalisations = self._filter.life_cycle.relocalisations
        self._is_asleep, self._heard, self._until_due = False, 0, PERIOD
        self.fixity = self._unfixed()
        self.ambiguity: Ambiguity | None = None

    def review(self, motion: Motion, ranges: Records, fixities: np.ndarray, estimate: Estimate) -> Estimate:
        """Return the estimate of the filter's step as it may be given out. `fixities` is by link."""
        self._until_due -= motion.dt
        if not self._is_asleep:
            self._window.advance(motion, MIN_SPEED + math.hypot(*estimate.velocity))
        if self._filter.life_cycle.relocalisations != self._relocalisations:
            self._follow_relocalisation()
        if self._side is not None and self.fixity is Fixity.FIXED:
            estimate = self._keep_side(estimate, self._side)
        if self._is_asleep:
            if self._until_due > 0 or not self._must_wake(ranges, estimate):
                return estimate
            self.restart(_as_prior(estimate))
        if len(ranges):
            self._window.add(ranges, fixities[ranges["link"]] == Fixity.FIXED.value)
            self._heard += len(ranges)
        learnt = self._filter.calibration()
        self._window.recalibrate(learnt["range_scale"], learnt["range_offset"])

        is_unchecked = estimate.status is Status.TRACKING and self.fixity is not Fixity.FIXED and not self.ambiguity
        if is_unchecked or (self._until_due <= 0 and self._heard >= MIN_RANGES):
            estimate = self._check(estimate)
        if not self.ambiguity:
            return estimate
        return hypotheses.covering(estimate, self._present_hypotheses(), self._free)._replace(status=Status.AMBIGUOUS)

    def _unfixed(self) -> Fixity:
        return Fixity.BOUNDED if math.isfinite(self._prior.position_sigma) else Fixity.FREE

    def _follow_relocalisation(self) -> None:
        """A fixed robot has been moved. Of an ambiguous one, perhaps only the filter's hypothesis has failed."""
        posterior = self._filter.posterior
        sigma = math.sqrt(posterior.covariance[POSITION, POSITION].trace())
        if self.ambiguity:
            self._prior = Prior(self._prior.position, self._prior.position_sigma + sigma, IDENTITY, math.inf)
            self._relocalisations = self._filter.life_cycle.relocalisations
        elif self.fixity is Fixity.FREE:
            self.restart(self._prior)
        else:
            self.restart(Prior(posterior.position, CARRIED * sigma, IDENTITY, math.inf))

    def _must_wake(self, ranges: Records, estimate: Estimate) -> bool:
        self._until_due = PERIOD
        return bool(estimate.attitude_sigma.max() > 2 * KNOWN_ATTITUDE or _is_too_wide(estimate.covariance, ranges))

    def _keep_side(self, estimate: Estimate, side: Plane) -> Estimate:
        """Reflect a filter that has strayed through the anchors' plane, and has settled on the mirror image."""
        height, sigma = side.height_of(estimate.position), math.sqrt(side.normal @ estimate.covariance @ side.normal)
        if height > -max(FAR / 2, 3 * sigma):
            return estimate
        prior = _as_prior(estimate._replace(position=estimate.position - 2 * height * side.normal))
        self._filter.search_from(prior.position, prior.position_sigma, prior.attitude, prior.attitude_sigma)
        self.restart(prior)
        image = hypotheses.at(prior.position, estimate.attitude)
        return hypotheses.covering(estimate, image, self._free)._replace(status=self._filter.life_cycle.status)

    def _check(self, estimate: Estimate) -> Estimate:
        """Fit the window, judge the fits, and move the filter if they leave it behind."""
        self._until_due, ranges = PERIOD, self._window.gathered()
        is_tracking = estimate.status is Status.TRACKING
        if not len(ranges) and not is_tracking and not self.ambiguity:
            return estimate
        if not len(ranges) and math.isinf(self._prior.position_sigma):  # nothing new is known
            if not self.ambiguity:
                self._hypotheses = hypotheses.at(estimate.position, estimate.attitude, estimate.covariance)
            self.ambiguity = Ambiguity(Kind.UNANCHORED, ())
            return estimate

        layout = layout_of(ranges["peer"], self._setup.planar) if len(ranges) else None
        plane, was = layout.plane if layout else None, self.ambiguity
        own, good = self._fit(estimate, ranges, plane)
        self._hypotheses, self._fitted_at = hypotheses.spread_out(good, KEPT_HYPOTHESES), self._window.now
        kind = self._judge(estimate, own, good, ranges, layout)
        self.ambiguity = Ambiguity(kind, tuple(np.unique(ranges["link"]).tolist())) if kind else None
        self.fixity = self._unfixed() if self.ambiguity else Fixity.FIXED

        if len(ranges) and (target := self._better_place(estimate, own, good, ranges, was, plane)) is not None:
            self._move_filter(target, good)
            self.fixity = self._unfixed()  # until the filter has followed
            return hypotheses.covering(estimate, target, self._free)._replace(status=self._filter.life_cycle.status)
        if is_tracking and not self.ambiguity:
            self._trust_filter(estimate, good)
        return estimate

    def _judge(
        self, estimate: Estimate, own: Records, good: Records, ranges: Records, layout: Layout | None
    ) -> Kind | None:
        """Return the kind of ambiguity that the fits show, if any."""
        sigmas = np.sqrt(good["covariance"][0].diagonal())
        if self.fixity is Fixity.FIXED:  # all fits are true minima, and the filter's covariance should cover them
            has_rival = lie_apart(good["position"], hypotheses.at(own["position"][0], IDENTITY, estimate.covariance))
        else:  # about an axis the ranges fit alike all round, however narrow the fits may be by chance
            by_attitude = self._prior.attitude_sigma < KNOWN_ATTITUDE and sigmas[:3].max() < PINNED
            has_rival = np.array(bool(layout and layout.is_axis and self._prior.position_sigma > PINNED))
            has_rival &= not by_attitude
        if has_rival.any() or lie_apart(good["position"], good[:1]).any():
            return _kind(layout, ranges)
        is_tracking_wide = estimate.status is Status.TRACKING and _is_too_wide(estimate.covariance, ranges)
        return Kind.UNANCHORED if is_tracking_wide or _is_too_wide(good["covariance"][0], ranges) else None

    def _fit(self, estimate: Estimate, ranges: Records, plane: Plane | None) -> tuple[Records, Records]:
        """Return the fit from the filter's own pose, and those that are not ruled out, the best first."""
        setup, prior = self._setup, self._earlier_pose()
        fits = np.concatenate(
            [
                hypotheses.at(estimate.position, estimate.attitude if self._has_odometry else IDENTITY),
                self._present_hypotheses(),
                hypotheses.drawn(DRAWN_STARTS, ranges, prior, setup.height if setup.planar else None, self._random),
            ],
            dtype=HYPOTHESIS,
        )
        if self.fixity is Fixity.FIXED:  # the filter knows the width of its own minimum, so only others are looked for
            fits["prior_draw"] = 0
        fit(fits, ranges, prior, self._free, setup.bearing_noise**2)
        if plane is not None:
            images = hypotheses.mirrored(fits[[fits["cost"].argmin()]], self._side or plane, setup.planar)
            fit(images, ranges, prior, self._free, setup.bearing_noise**2)
            fits = np.concatenate([fits, images], dtype=HYPOTHESIS)
        if self._side is not None and (is_allowed := self._side.height_of(fits["position"]) > 0).any():
            fits["cost"][~is_allowed] = math.inf
        order = fits["cost"].argsort()
        return fits[:1], fits[order[: max(1, np.count_nonzero(fits["cost"] < fits["cost"][order[0]] + DECISIVE_CHI2))]]

    def _earlier_pose(self) -> EarlierPose:
        prior, (place, turn, drift, turn_variance) = self._prior, self._window.looking_back(self._prior_at)
        is_oriented = self._has_odometry and prior.attitude_sigma < UNIFORM_FROM
        return EarlierPose(
            triple(prior.position.astype(float).tolist()),
            place,
            max(prior.position_sigma, MIN_SIGMA) ** 2 + drift,
            quaternion([float(part) for part in multiply(prior.attitude, inverse(turn))]),
            max(prior.attitude_sigma, MIN_SIGMA) ** 2 + turn_variance if is_oriented else math.inf,
        )

    def _present_hypotheses(self) -> Records:
        place, turn, drift, _ = self._window.looking_back(self._fitted_at)
        present = hypotheses.moved(self._hypotheses, place, turn)
        present["covariance"][:, :3, :3] += drift * np.diag(self._free[:3])
        return present

    def _better_place(
        self,
        estimate: Estimate,
        own: Records,
        good: Records,
        ranges: Records,
        was: Ambiguity | None,
        plane: Plane | None,
    ) -> Records | None:
        """Return the hypothesis to which the filter should move, if any. `own` is the fit from where it is."""
        # Where even the best fit is poor, as before the radios are calibrated, its lead proves less.
        reduced_chi2 = max(good["cost"][0] / ranges["weight"].sum(), 1.0)
        excess, target = (own["cost"][0] - good["cost"][0]) / reduced_chi2, good[:1]
        if not was and not self.ambiguity:
            return target if excess > DECISIVE_CHI2 and lie_apart(estimate.position, target)[0] else None
        if not self.ambiguity:  # the filter has grown sure of itself for no reason, even if it is in the right place
            return target
        if not was and self.ambiguity.kind is Kind.FLIP and plane is not None:
            ties = good[good["cost"] < good["cost"][0] + TIE_CHI2]
            target = ties[[plane.height_of(ties["position"]).argmax()]]  # so that robots that cannot tell choose alike
        elif excess < FOLLOWED_CHI2:
            target = own
        is_turned = angles_to(target, estimate.attitude)[0] > 3 * math.hypot(
            self._attitude_sigma(target, good), estimate.attitude_sigma.max()
        )
        return target if is_turned or lie_apart(estimate.position, target)[0] else None

    def _attitude_sigma(self, one: Records, good: Records) -> float:
        """Return how well a hypothesis knows its attitude, given the other fits at the same place."""
        if not self._has_odometry:
            return math.inf
        angles = angles_to(good[~lie_apart(good["position"], one)], quaternion(one["attitude"][0]))
        return math.sqrt(one["covariance"][0].diagonal()[3:].max() + (angles.max(initial=0.0) / 2) ** 2)

    def _move_filter(self, target: Records, good: Records) -> None:
        sigma = math.sqrt(target["covariance"][0, :3, :3].trace())
        attitude = quaternion(target["attitude"][0].tolist())
        self._filter.search_from(target["position"][0].copy(), sigma, attitude, self._attitude_sigma(target, good))

    def _trust_filter(self, estimate: Estimate, good: Records) -> None:
        """Take a fixed pose as the prior, so that it stays fixed when references fall silent."""
        attitude_sigma = max(estimate.attitude_sigma.max(), angles_to(good, estimate.attitude).max() / 3)
        self._is_asleep = self._has_odometry and attitude_sigma < KNOWN_ATTITUDE
        is_old = self._window.now.sums[0] - self._prior_at.sums[0] > PRIOR_LIFE
        if is_old or not self._has_odometry or math.isinf(self._prior.position_sigma):
            self._prior, self._prior_at = _as_prior(estimate), self._window.now
        if not self._has_odometry:  # old ranges then say nothing that the prior does not
            self._window.clear()


def _as_prior(estimate: Estimate) -> Prior:
    """The attitude is left out, for the monitor is awake only while that is unknown."""
    return Prior(estimate.position, math.sqrt(estimate.covariance.trace()), IDENTITY, math.inf)


def _is_too_wide(covariance: np.ndarray, ranges: Records) -> bool:
    sigma = math.sqrt(covariance.diagonal()[:3].max())
    return sigma > TOO_WIDE and (not len(ranges) or sigma > TOO_WIDE_SHARE * ranges["distance"].mean())


def _kind(layout: Layout | None, ranges: Records) -> Kind:
    if not layout:
        return Kind.UNANCHORED
    if layout.is_axis:
        return Kind.ROTATION if np.ptp(ranges["antenna"], axis=0).max() > FAR else Kind.RING
    return Kind.FLIP if layout.is_flat else Kind.SEVERAL

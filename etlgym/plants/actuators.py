"""Joint torque limits, derived from a MuJoCo model's actuators.

Each joint is driven by an ideal torque source with constant limits. An actuator that does not fit
this description is refused by name.
"""

import warnings
from collections.abc import Iterator

import mujoco
import numpy as np

from etlgym.base.records import Matrix, Vector
from etlgym.plants.structure import (
    Unsupported,
    is_disabled,
    joints_between,
    joints_moving,
    name_of,
    quoted_joints,
    tendon_coefficients,
    tendon_joints,
)

_TRANSMISSION, _DYNAMICS = mujoco.mjtTrn, mujoco.mjtDyn
_GAIN, _BIAS = mujoco.mjtGain, mujoco.mjtBias
_UNLIMITED = np.array([-np.inf, np.inf])
_REMEDY = "Set torque_limits to replace the actuators with an ideal motor on each joint."


class _Actuator:
    """One actuator of a model, as it acts on the controlled joints.

    Attributes:
        joints: the controlled joints that it drives.
        moment_arms: the torque on each joint per unit force; empty if that depends on the pose.
    """

    def __init__(self, model: mujoco.MjModel, index: int, controlled: set[int]) -> None:
        self._model, self._index = model, index
        self.name = name_of(model, "actuator", index)
        self.output = model.actuator_outadr[index]
        self._dynamics = _DYNAMICS(model.actuator_dyntype[index])
        self._gain_type = _GAIN(model.actuator_gaintype[index])
        self._gain, self._bias = model.actuator_gainprm[index], model.actuator_biasprm[index].copy()
        if model.actuator_biastype[index] == _BIAS.mjBIAS_NONE:
            self._bias[:] = 0.0
        self._tendon = -1
        joints, moment_arms = self._transmission()
        gear = model.actuator_gear[self.output]
        self.joints = joints & controlled if gear.any() else set()
        self.moment_arms = {
            joint: gear[0] * moment_arms[joint] for joint in self.joints if moment_arms
        }

    def _transmission(self) -> tuple[set[int], dict[int, float]]:
        model = self._model
        kind = _TRANSMISSION(model.actuator_trntype[self._index])
        target, other = model.actuator_trnid[self._index].tolist()
        if kind == _TRANSMISSION.mjTRN_BODY:  # adhesion acts through contacts, which are off
            return set(), {}
        if kind == _TRANSMISSION.mjTRN_TENDON:
            self._tendon = target
            return tendon_joints(model, target), tendon_coefficients(model, target)
        if other >= 0:
            return joints_between(model, model.site_bodyid[[target, other]].tolist()), {}
        if kind == _TRANSMISSION.mjTRN_SITE:
            return joints_moving(model, model.site_bodyid[target]), {}
        return {target}, {target: 1.0}

    def _control_range(self) -> Vector:
        model, first = self._model, self._model.actuator_ctrladr[self._index]
        clamped = model.actuator_ctrllimited[first] and not is_disabled(model, "clampctrl")
        return model.actuator_ctrlrange[first] if clamped else _UNLIMITED

    def _input_range(self) -> Vector:
        """The range of what the gain multiplies: the control, or the activation that it drives."""
        model, bounds = self._model, self._control_range()
        if self._dynamics == _DYNAMICS.mjDYN_INTEGRATOR:
            bounds = np.where([bounds[0] < 0, bounds[1] > 0], _UNLIMITED, 0.0)
        elif self._dynamics == _DYNAMICS.mjDYN_MUSCLE:
            bounds = np.clip(bounds, 0.0, 1.0)
        if model.actuator_actlimited[self._index]:
            bounds = np.clip(bounds, *model.actuator_actrange[self._index])
        return bounds

    @property
    def _is_motor(self) -> bool:
        """Whether its force comes from its input alone, with no feedback from the joints."""
        if self._gain_type == _GAIN.mjGAIN_PID:
            feedforward = (
                self._model.actuator_ctrlspec[self._index] == mujoco.mjtCtrlInput.mjINPUT_FF
            )
            return bool(feedforward and not self._bias[1:3].any())
        return self._gain_type == _GAIN.mjGAIN_FIXED and not self._bias[1:3].any()

    def force_range(self) -> Vector:
        """Its lowest and highest force. A servo's set-point does not limit it."""
        model, bounds = self._model, _UNLIMITED
        if self._is_motor:
            gain = self._gain[0] if self._gain_type == _GAIN.mjGAIN_FIXED else 1.0
            bounds = np.sort(gain * self._input_range()) + self._bias[0]
        if self._tendon >= 0 and model.tendon_actfrclimited[self._tendon]:
            bounds = np.clip(bounds, *model.tendon_actfrcrange[self._tendon])
        if model.actuator_forcelimited[self._index]:
            bounds = np.clip(bounds, *model.actuator_forcerange[self._index])
        return bounds

    def passive_forces(self) -> str | None:
        """The forces that it exerts with no input, other than a servo's feedback."""
        model = self._model
        if model.actuator_biastype[self._index] == _BIAS.mjBIAS_MUSCLE:
            return "a muscle's passive force"
        if self._gain_type == _GAIN.mjGAIN_DCMOTOR:
            cogging, bristles = self._bias[0], model.actuator_dynprm[self._index, 5]
            if cogging or bristles or not model.actuator_ctrlnum[self._index]:
                return "a DC motor's cogging, friction or braking"
        if self._gain_type == _GAIN.mjGAIN_FIXED and not self._gain[0] and self._bias.any():
            return "a bias that no input can change"
        return None

    def has_lag(self) -> bool:
        has_state = self._is_motor and self._dynamics != _DYNAMICS.mjDYN_NONE
        return bool(has_state or self._model.actuator_delay[self._index] > 0)

    def _limit_varies(self) -> bool:
        """Whether its force limit depends on the position or the velocity."""
        model = self._model
        if self._gain_type == _GAIN.mjGAIN_DCMOTOR:
            by_voltage = model.actuator_ctrlspec[self._index] == mujoco.mjtCtrlInput.mjINPUT_VOLTAGE
            voltage_limit = self._gain[7]
            return bool(voltage_limit or (by_voltage and np.isfinite(self._control_range()).any()))
        if self._gain_type != _GAIN.mjGAIN_FIXED:
            return self._gain_type != _GAIN.mjGAIN_PID
        stiffness, damping = -self._bias[1:3]
        is_servo = self._gain[0] == (stiffness or damping)
        if self._is_motor or is_servo or model.actuator_forcelimited[self._index]:
            return False
        return bool(np.isfinite(self._input_range()).any())

    def unsupported_reason(self) -> str | None:
        """Why its force has no constant range, or None if it has one."""
        model, index = self._model, self._index
        if (
            model.actuator_plugin[index] >= 0
            or self._dynamics == _DYNAMICS.mjDYN_USER
            or self._gain_type == _GAIN.mjGAIN_USER
            or model.actuator_biastype[index] == _BIAS.mjBIAS_USER
        ):
            return "takes its force from a plugin or a callback"
        if self.passive_forces():
            return f"has {self.passive_forces()}"
        if self._limit_varies():
            return "has a limit that depends on the position or the speed"
        if self._tendon >= 0 and model.tendon_actfrclimited[self._tendon]:
            on_tendons = model.actuator_trntype == _TRANSMISSION.mjTRN_TENDON
            if (model.actuator_trnid[on_tendons, 0] == self._tendon).sum() > 1:
                return "shares its tendon's actuatorfrcrange with another actuator"
        return None

    @property
    def is_inactive(self) -> bool:
        """Whether it exerts no force on any controlled joint."""
        model, group = self._model, int(self._model.actuator_group[self._index])
        disabled = 0 <= group <= 30 and model.opt.disableactuator >> group & 1
        no_gain = self._gain_type == _GAIN.mjGAIN_FIXED and not (self._gain[0] or self._bias.any())
        return bool(disabled or no_gain or not self.joints or is_disabled(model, "actuation"))


def _active_actuators(model: mujoco.MjModel, controlled: set[int]) -> list[_Actuator]:
    actuators = (_Actuator(model, index, controlled) for index in range(model.nactuator))
    return [actuator for actuator in actuators if not actuator.is_inactive]


def _fully_actuate(model: mujoco.MjModel, actuators: list[_Actuator]) -> bool:
    """Whether these actuators' moment matrix has full rank on the joints that they drive."""
    joints = sorted({joint for actuator in actuators for joint in actuator.joints})
    data, moments = mujoco.MjData(model), np.zeros((model.nout, model.nv))
    mujoco.mj_fwdKinematics(model, data)
    mujoco.mj_transmission(model, data)
    mujoco.mju_sparse2dense(
        moments, data.actuator_moment, data.moment_rownnz, data.moment_rowadr, data.moment_colind
    )
    outputs = [actuator.output for actuator in actuators]
    return np.linalg.matrix_rank(moments[outputs][:, model.jnt_dofadr[joints]]) == len(joints)


def unsupported_actuators(model: mujoco.MjModel, controlled: set[int]) -> Iterator[Unsupported]:
    """Everything that prevents constant, independent torque limits on the controlled joints."""
    actuators = _active_actuators(model, controlled)
    unactuated = controlled.difference(*(actuator.joints for actuator in actuators))
    if unactuated and model.nactuator:
        yield Unsupported(
            "The robot is not fully actuated: no enabled actuator drives "
            f"{quoted_joints(model, unactuated)}. Add actuators, or set torque_limits to give "
            "every joint a motor.",
            unactuated,
        )
    supported = [actuator for actuator in actuators if not actuator.unsupported_reason()]
    unlimited = [actuator for actuator in supported if np.isinf(actuator.force_range()).all()]
    for actuator in actuators:
        reason, joints = actuator.unsupported_reason(), actuator.joints
        is_direct = len(actuator.moment_arms) == 1
        if not (
            reason or is_direct or (actuator in unlimited and _fully_actuate(model, unlimited))
        ):
            reason = (
                f"drives {quoted_joints(model, joints)} through a linkage, so the robot is not "
                "fully actuated within constant limits for each joint"
            )
        if reason:
            yield Unsupported(f"Actuator {actuator.name!r} {reason}. {_REMEDY}", joints)
    shared = model.jnt_actgravcomp & model.jnt_actfrclimited
    for joint in sorted(controlled):
        if shared[joint] and any(
            model.body_gravcomp[body] and joint in joints_moving(model, body)
            for body in range(model.nbody)
        ):
            yield Unsupported(
                f"Joint {quoted_joints(model, {joint})} has actuatorgravcomp, which uses a "
                f"pose-dependent part of its actuatorfrcrange. {_REMEDY}",
                {joint},
            )


def actuator_limits(model: mujoco.MjModel, controlled: list[int]) -> Matrix:
    """(joints, 2) lower and upper torque limits. All actuators must be supported."""
    limits = np.zeros((model.njnt, 2)) if model.nactuator else np.tile(_UNLIMITED, (model.njnt, 1))
    for actuator in _active_actuators(model, set(controlled)):
        for joint in actuator.joints:
            moment_arm = actuator.moment_arms.get(joint, 1.0)  # only an unlimited actuator has none
            limits[joint] += np.sort(moment_arm * actuator.force_range()) if moment_arm else 0.0
        if actuator.has_lag():
            warnings.warn(
                f"Actuator {actuator.name!r} has a delay or activation dynamics. They are left "
                "out: its torque acts at once. The option `latency` delays commands.",
                stacklevel=2,
            )
    limited = model.jnt_actfrclimited.astype(bool)
    limits[limited] = np.clip(limits[limited], *np.hsplit(model.jnt_actfrcrange[limited], 2))
    return limits[controlled]


def warn_of_replaced_forces(model: mujoco.MjModel, controlled: list[int]) -> None:
    """Warn of the passive forces that are lost when `torque_limits` replaces the actuators."""
    for actuator in _active_actuators(model, set(controlled)):
        if forces := actuator.passive_forces():
            message = f"torque_limits replaces actuator {actuator.name!r}, and leaves out {forces}."
            warnings.warn(message, stacklevel=2)

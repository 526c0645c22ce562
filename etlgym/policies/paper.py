"""The paper's two rules, in the corrected forms of docs/method.md."""

import dataclasses
from dataclasses import dataclass

from etlgym.control.certificates import JobStart
from etlgym.env.core import Info
from etlgym.policies.rule import Rule, tunable
from etlgym.tasks.setup import Setup


@dataclass
class _PaperRule(Rule):
    #: Multiplies the task's β.
    scale: float = tunable(1.0, 0.003, 3.0)

    def start(self, setup: Setup, info: Info) -> None:
        noise_bound = self.scale * setup.mismatch.noise_bound
        self._mismatch = dataclasses.replace(setup.mismatch, noise_bound=noise_bound)
        self._certificate, self._first_value = setup.certificate, info["lyapunov"]

    def job_start(self, info: Info) -> JobStart:
        value, job_bound = info["lyapunov"], self.scale * info["job_bound"]
        if info["tick"] == 0:
            return JobStart.first(value, job_bound, self._mismatch)
        previous_time = info["prediction_age"] * self._mismatch.tick
        return JobStart(value, self.scale * info["prediction_bound"], previous_time, job_bound)


@dataclass
class PaperSend(_PaperRule):
    """Send when ρᵘ ≥ 0. That includes every delivery, where ρᵘ is exactly 0."""

    def __call__(self, info: Info) -> bool:
        if info["learner_idle"]:
            self._job = self.job_start(info)
            return True
        elapsed = info["job_age"] * self._mismatch.tick
        return (
            self._certificate.send_margin(self._mismatch, self._job, elapsed, info["lyapunov"]) >= 0
        )


@dataclass
class PaperLearn(_PaperRule):
    """Learn when ρᶠ ≥ 0: without this sample, the bound V̄ could not be promised."""

    def __call__(self, info: Info) -> bool:
        certificate, mismatch = self._certificate, self._mismatch
        ceiling = certificate.flow(info["time"], self._first_value, mismatch.guaranteed)
        return certificate.learn_margin(mismatch, self.job_start(info), ceiling) >= 0

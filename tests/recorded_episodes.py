"""Short episodes of the 16 released tasks, as release 1b04c6e ran them.

To make the file again, run this script with that release first on PYTHONPATH.
"""

import sys
from pathlib import Path

import numpy as np

import etlgym

FILE = Path(__file__).parent / "data" / "episodes-1b04c6e.npz"
SEED = 3
_SINGLE_ARM_POLICIES = ("double-trigger", "random", "input-change+residual", "ppo-general")
_FLEET_POLICIES = ("round-robin", "random", "largest-gap", "ppo-general")
#: (task, policy, ticks). 520 ticks cross the first 500-tick block of random numbers.
CASES = [
    *(
        (task, policy, 520)
        for task in (*etlgym.SUITES["paper"], *etlgym.SUITES["roam"])
        for policy in _SINGLE_ARM_POLICIES
    ),
    *((task, policy, 60) for task in etlgym.SUITES["fleet"] for policy in _FLEET_POLICIES),
    ("Panda-v0", "shielded-ppo", 520),
]


def run(task, policy, ticks):
    """The action of every tick, and the observation and info at a few evenly spaced ticks."""
    env = etlgym.make(task, ticks=ticks, **_observation_options(policy))
    decide = etlgym.make_policy(policy, env)
    observation, info = env.reset(seed=SEED)
    stride = ticks // (2 if env.unwrapped.task.arms > 1 else 5)
    actions, rewards, samples, running = [], [], [(observation, info)], True
    while running:
        actions.append(np.ravel(decide(observation, info)).astype(bool))
        observation, reward, terminated, truncated, info = env.step(actions[-1])
        rewards.append(reward)
        running = not (terminated or truncated)
        if info["tick"] % stride == 0 or not running:
            samples.append((observation, info))
    return {
        "actions": np.array(actions),
        "return": np.array(sum(rewards)),
        "observations": np.array([observation for observation, _ in samples]),
        "states": np.array([info["state"] for _, info in samples]),
        "info": np.array([np.hstack([np.ravel(info[k]) for k in _INFO]) for _, info in samples]),
    }


def _observation_options(policy):
    return {"observe_prices": True, "observe_trends": True} if policy == "ppo-general" else {}


_INFO = """tick time cost tracking_error excess_error sent learned failed sends updates predictions
compute_time sensor_messages actuator_messages measured_error measured_excess lyapunov command_gap
ticks_since_send command_lost known_losses learner_idle data_size prediction_std prediction_bound
prediction_residual prediction_age job_std job_bound residual job_age policy_seed send_price
update_price""".split()  # noqa: SIM905

if __name__ == "__main__":
    print(f"Recording with {etlgym.__file__}", file=sys.stderr)
    arrays = {
        f"{task} {policy} {name}": values
        for task, policy, ticks in CASES
        for name, values in run(task, policy, ticks).items()
    }
    np.savez_compressed(FILE, **arrays)

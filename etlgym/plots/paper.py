"""The paper's figures, from traces."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from etlgym.env.trace import Trace
from etlgym.plots.style import BOUND, COLOURS, panels, plain


def reference_figure(trace: Trace) -> Figure:
    """The traced point's reference and real path, and the joint references."""
    figure, axes = panels(1, 2, 11, 4.4)
    axes[0, 0].remove()
    space = figure.add_subplot(1, 2, 1, projection="3d")
    space.plot(*trace["site"].T, color=COLOURS[0], linewidth=1, label="path taken")
    space.plot(*trace["reference_site"].T, color=COLOURS[5], linestyle="--", label="reference")
    space.plot(*trace["site"][:1].T, "o", color=COLOURS[0], label="start")
    space.set(xlabel="x (m)", ylabel="y (m)", zlabel="z (m)", title="Path of the traced point")
    space.locator_params(nbins=4)
    space.legend(loc="upper left")
    joints = trace["torque"].shape[1]
    for joint in range(joints):
        axes[0, 1].plot(trace["time"], trace["reference"][:, joint], label=f"$q_{{r,{joint + 1}}}$")
    axes[0, 1].set(xlabel="time (s)", ylabel="position (rad)", title="Joint references")
    axes[0, 1].legend(loc="center left", bbox_to_anchor=(1, 0.5))
    return figure


def performance_figure(traces: Mapping[str, Trace]) -> Figure:
    """V against V̄, and ‖e‖ against ē."""
    figure, axes = panels(2, 1, 9, 6, sharex=True)
    longest = max(traces.values(), key=lambda trace: len(trace["time"]))
    rows = (
        ("lyapunov", "lyapunov_bound", "$V$", r"$\bar V$"),
        ("tracking_error", "error_bound", r"$\|e\|$", r"$\bar e$"),
    )
    for plot, (column, bound, symbol, bound_symbol) in zip(axes[:, 0], rows, strict=True):
        for name, trace in traces.items():
            plot.semilogy(trace["time"], trace[column], linewidth=0.7, label=plain(name))
        plot.semilogy(longest["time"], longest[bound], label=f"bound {bound_symbol}", **BOUND)
        plot.set_ylabel(symbol)
        plot.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    axes[1, 0].set_xlabel("time (s)")
    return figure


def prediction_figure(trace: Trace) -> Figure:
    """The prediction against the true f, and its error against η."""
    figure, axes = panels(2, 1, 9, 6, sharex=True)
    (top, bottom), jobs = axes[:, 0], trace["idle"]
    for joint in range(trace["torque"].shape[1]):
        top.plot(
            trace["time"],
            trace["prediction"][:, joint],
            linewidth=1.6,
            label=rf"$\hat f_{{{joint + 1}}}$",
        )
    top.plot(trace["time"], trace["dynamics"], "k:", linewidth=0.8)[0].set_label("true $f$")
    top.set_ylabel("acceleration (rad/s²)")
    miss = np.linalg.norm(trace["dynamics"] - trace["job_prediction"], axis=1)
    bottom.semilogy(trace["time"][jobs], miss[jobs], linewidth=0.8, label=r"$\|f-\mu\|$")
    bottom.semilogy(
        trace["time"][jobs], trace["job_final_bound"][jobs], linewidth=0.8, label=r"bound $\eta$"
    )
    bottom.set(xlabel="time (s)", ylabel="at each job's state (rad/s²)")
    for plot in (top, bottom):
        plot.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    return figure


def trigger_figure(traces: Mapping[str, Trace]) -> Figure:
    """ρᵘ and ρᶠ, with a mark at each send and each update."""
    figure, axes = panels(len(traces), 2, 11, 0.4 + 2.1 * len(traces), sharex=True)
    sides = (
        ("send_margin", "sent", r"$\rho^u$", "sends"),
        ("learn_margin", "learned", r"$\rho^f$", "updates"),
    )
    for row, (name, trace) in zip(axes, traces.items(), strict=True):
        for plot, (column, event, symbol, noun) in zip(row, sides, strict=True):
            values, events = trace[column], trace[event]
            known = np.isfinite(values)
            plot.plot(trace["time"][known], values[known], linewidth=0.4)
            plot.plot(trace["time"][events], values[events], ".", color=COLOURS[5], markersize=2.5)
            plot.axhline(0, color="#555555", linewidth=0.6)
            plot.set_ylabel(symbol)
            if column == "learn_margin":  # the first jobs dwarf the rest
                plot.set_yscale("symlog", linthresh=1.0)
                plot.yaxis.get_major_locator().set_params(numticks=6)
            plot.set_title(f"{plain(name)}: {events.sum()} {noun} (dots)", fontsize=10)
    for plot in axes[-1]:
        plot.set_xlabel("time (s)")
    return figure


def events_figure(traces: Mapping[str, Trace], window: tuple[float, float] = (6.0, 7.0)) -> Figure:
    """When each policy sends and learns: over the episode, and closely in one window."""
    figure, axes = panels(
        len(traces), 2, 11, 0.6 + 2.2 * len(traces), sharex="col", sharey=True, width_ratios=(3, 2)
    )
    top = max(np.percentile(trace["excess_error"], 99.8) for trace in traces.values())
    for row, (name, trace) in zip(axes, traces.items(), strict=True):
        for plot, width in zip(row, (0.15, 0.8), strict=True):
            time = trace["time"]
            plot.plot(time, trace["excess_error"], linewidth=0.6, label=r"$\|d\|$")
            plot.vlines(
                time[trace["sent"]],
                -0.13 * top,
                -0.03 * top,
                COLOURS[1],
                linewidth=width,
                label="send",
            )
            plot.vlines(
                time[trace["learned"]],
                -0.26 * top,
                -0.16 * top,
                COLOURS[2],
                linewidth=0.8,
                label="update",
            )
        counts = f"{trace['sent'].sum()} sends, {trace['learned'].sum()} updates"
        row[0].set_title(
            f"{plain(name)}: cost {trace['cost'].mean():.2f}, {counts}", fontsize=10, loc="left"
        )
        row[0].set(ylabel="excess error", ylim=(-0.3 * top, 1.1 * top))
    axes[0, 1].legend(ncols=3, loc="upper right")
    axes[-1, 0].set_xlabel("time (s)")
    axes[-1, 1].set(xlabel="time (s)", xlim=window)
    return figure

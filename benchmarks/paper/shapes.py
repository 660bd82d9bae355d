"""Sec. IV, Fig. 4: the distributions from which the other studies draw."""

from benchmarks.reporting import panels, save

from .marks import RANGES, lst1_theta2


def run(settings):
    figure, axes = panels(2, 2, (4.1, 2.9))
    for key, colour in zip(RANGES, ("tab:orange", "tab:blue", "tab:green"), strict=True):
        for ax, variable in zip(axes[0], RANGES[key], strict=True):
            x = variable.grid[10:-10]
            ax.plot(x, variable.signal.pdf(x), color=colour, label=f"Signal, {key}")
            ax.plot(x, variable.background.pdf(x), ":", color=colour, label=f"Background, {key}")
    for key, intensity, colour in [("medium", 200, "tab:blue"), ("high", 800, "tab:green")]:
        for ax, variable in zip(axes[1], (lst1_theta2(intensity), RANGES[key][1]), strict=True):
            x, name = variable.grid[10:-10], f"{intensity}–{4 * intensity} p.e."
            ax.plot(x, variable.signal.pdf(x), color=colour, label=f"Fit to real excess, {name}")
            ax.plot(x, variable.simulated.pdf(x), "--", color=colour, label=f"Simulation, {name}")
    titles = ["MAGIC resolution", "LST-1 fits", "LST-1 mismatch", "LST-1 mismatch"]
    for ax, title, label in zip(axes.flat, titles, ["θ² [deg²]", "Gammaness"] * 2, strict=True):
        ax.set(yscale="log", xlabel=label, ylabel="Density", title=title)
    for ax in axes[:, 1]:
        ax.set_ylim(0.02, 40)
    axes[0, 0].set_ylim(0.1, 2e4)  # room for the legend
    for ax in axes[:, 0]:
        ax.legend(fontsize=8, loc="upper right")
    save(figure, "paper_shapes")

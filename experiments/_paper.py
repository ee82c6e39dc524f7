"""What the paper scripts share: a table of printed against computed values, figures, LaTeX, and optimal control."""

import sys
import textwrap
from contextlib import contextmanager
from decimal import Decimal
from pathlib import Path

import pandas as pd
from matplotlib import rcParams
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

import hivctl as hc

rcParams["axes.prop_cycle"] = cycler(color=["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"])
rcParams.update({"axes.spines.top": False, "axes.spines.right": False, "legend.frameon": False})


class Paper:
    """Results go to FOLDER/name, where FOLDER is the script's argument or else results/experiments."""

    def __init__(self, name):
        self.folder = Path(sys.argv[1] if len(sys.argv) > 1 else "results/experiments") / name
        self.folder.mkdir(parents=True, exist_ok=True)
        self.rows = []
        self.latex = []

    def compare(self, quantity, printed, computed, why=""):
        """`printed` is text. A number agrees to one unit of its last digit, since some papers cut and some round."""
        if isinstance(computed, str):
            agrees = printed == computed
        else:
            agrees = abs(float(printed) - computed) <= 10.0 ** Decimal(printed).as_tuple().exponent
            computed = f"{computed:.{max(6, len(printed))}g}"
        self.rows.append((quantity, printed, computed, agrees, "" if agrees else why))

    def save(self, name, figure):
        figure.savefig(self.folder / f"{name}.png", dpi=130)

    def write_up(self, analysis, until):
        """The equations, formulas and tables, and the PRCC of prevalence through time, which no paper has."""
        formulas = (analysis.equations(latex=True), analysis.symbolic.latex(), analysis.lyapunov.latex())
        self.latex += [block.replace("{aligned}", "{align*}") for block in formulas]
        self.latex += [analysis.parameter_table(latex=True), analysis.elasticity_table(latex=True)]
        print(analysis.lyapunov)
        times = [until * k / 12 for k in range(1, 13)]
        prcc = analysis.sensitivity(output="prevalence", until=times, samples=256, seed=1)
        self.save("prcc-through-time", prcc.plot(width="single", titles=False))
        prcc = analysis.sensitivity(samples=256, seed=1)
        strongest = prcc.table["prcc"].abs().nlargest(3).index
        self.save("prcc-of-r0", prcc.plot_scatter(*strongest, width="double", titles=False))
        self.latex.append(prcc.latex())

    def global_stability(self, theorem, analysis):
        """Compare a claim that the endemic state is globally stable."""
        evidence = {"symbolic": "proved", "sampled": "true of every run", "counterexample": "false", "none": "open"}
        why = "No Lyapunov function of the graph method fits, which leaves the theorem unproved, not refuted."
        self.compare(f"{theorem}: global stability", "proved", evidence[analysis.lyapunov.evidence], why)

    @contextmanager
    def figure(self, name, rows=1, columns=1):
        """Yields the axes, and saves the figure afterwards."""
        figure = Figure(figsize=(1.2 + 3.9 * columns, 0.4 + 3.1 * rows), layout="constrained")
        axes = figure.subplots(rows, columns, squeeze=False).ravel()
        yield axes
        for ax in axes:
            if not ax.has_data():
                ax.remove()
            elif ax.get_legend_handles_labels()[0]:
                ax.legend(fontsize="small")
        self.save(name, figure)

    def trajectories(self, ax, model, until, params, title):
        """Every compartment on one pair of axes."""
        table = hc.simulate(model, until, params, times=[until * k / 400 for k in range(401)]).table
        for name in model.compartments:
            ax.plot(table[name], label=model.label(name, short=True))
        ax.set(title=title, xlabel=model.label("time"), ylabel="People")

    def schedule(self, model, controls, until, goal, budget, params=None, unused=None):
        """Minimise the total of the rate named `goal`, and compare that with the best constant levers.

        The schedule must end with no more untreated people than those do, or it would gain by giving up near the end.
        `unused` has the value of each lever when no effort goes into it, if that is not the lowest of its range.
        """
        problem = {"minimize": hc.integral(goal), "params": params, "intervals": 60, "tolerance": 1e-4}
        constant = hc.optimize(model, controls, until, subject_to=[budget], control_intervals=1, kind="step", **problem)
        untreated = [name for name, c in model.compartments.items() if c.infected and name not in model.roles.on_art]
        legacy = hc.final(sum(model[name] for name in untreated)) <= constant.table[untreated].iloc[-1].sum()
        best = hc.optimize(model, controls, until, subject_to=[budget, legacy], **problem)
        if not (best.trusted and constant.trusted):
            sys.exit(f"The schedule is not to be trusted: {best.doubt or constant.doubt}")
        with self.figure("optimal-schedule", 1, len(controls) + 1) as axes:
            for label, found in (("Optimal", best), ("Best constant", constant)):
                levers = (params or {}) | found.controls
                run = hc.simulate(model, until, levers, times=best.table.index, outputs=[*controls, goal]).table
                for ax, name in zip(axes, [*controls, goal], strict=True):
                    ax.plot(run[name], label=label)
                    ax.set(xlabel=model.label("time"), ylabel=textwrap.fill(model.label(name), 36))
        best.table.to_csv(self.folder / "optimal-schedule.csv")
        print(
            f"Total {goal} in {until} years: {best.objective:,.0f} with the optimal schedule, "
            f"{1 - best.objective / constant.objective:.1%} below the {constant.objective:,.0f} of constant levers."
        )
        price = -best.constraints["shadow_price"].iloc[0]
        unused = {name: lowest for name, (lowest, _) in controls.items()} | (unused or {})
        priced = problem | {"minimize": hc.integral(goal) + price * budget.term}
        print(f"\nOne more unit of effort averts {price:,.4g}. With effort at that price, and no constraints:\n")
        self.optimality(hc.optimize(model, controls, until, guess=best, **priced), budget.term, goal, unused)

    def optimality(self, solution, effort, goal, unused):
        """Print the optimality conditions and the table of strategies, and save them with the solution's report."""
        print(solution.conditions())
        table = solution.strategies(cost=effort, effect=hc.integral(goal), unused=unused)
        print(f"\nStrategies, where the cost is effort and the effect is {goal}\n")
        shown = ["cost", "effect", "averted", "efficiency_index", "acer", "icer", "dominance"]
        print(table[shown].to_string(na_rep=""), end="\n\n")
        self.latex += [solution.conditions().latex(), solution.strategies_latex(table)]
        self.save("with-and-without-control", solution.plot(unused=unused, width="double", titles=False))
        self.save("strategies", solution.plot_strategies(width="double", titles=False))
        hc.save(solution, self.folder / "optimal-control", force=True)
        if not table["trusted"].all():
            sys.exit("Some strategies are not to be trusted.")

    def finish(self):
        """Write paper.tex and the comparison. A disagreement with no explanation fails the script."""
        opening = [r"\documentclass{article}", r"\usepackage{amsmath}", r"\allowdisplaybreaks", r"\begin{document}"]
        document = "\n".join([*opening, *self.latex, r"\end{document}", ""])
        (self.folder / "paper.tex").write_text(document, encoding="utf-8")
        table = pd.DataFrame(self.rows, columns=["quantity", "printed", "computed", "agrees", "explanation"])
        table.to_csv(self.folder / "comparison.csv", index=False)
        print(table.drop(columns="explanation").to_string(index=False))
        for why, rows in table[~table["agrees"]].groupby("explanation", sort=False):
            print(f"* {'; '.join(rows['quantity'])}: {why or 'UNEXPLAINED'}")
        print(f"{table['agrees'].sum()} of {len(table)} agree. Results are in {self.folder}")
        if (~table["agrees"] & (table["explanation"] == "")).any():
            sys.exit(1)

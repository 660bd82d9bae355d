"""The gain by situation, gathered from the other studies' tables."""

from benchmarks.reporting import read_report, report


def numbers(rows, *columns):
    """Return the number with which each of some cells starts."""
    return [float(row[name].split()[0].rstrip("%")) for row in rows for name in columns]


def span(values):
    """Give the most favourable ratio, and the least."""
    if values is None:
        return "Not measured"
    low, high = f"{min(values):.2f}", f"{max(values):.2f}"
    return low if low == high else f"{low} to {high}"


def as_time(significances):
    """Turn ratios of √TS into those of the time to a detection, as TS grows with the time."""
    return [ratio**-2 for ratio in significances]


def main():
    points = [row for row in read_report("public_data") if "MSH" not in row["Data"]]
    detection = read_report("detection")
    faint, brief = read_report("defaults_gain"), [r for r in detection if "Bright" in r["Source"]]
    in_run = [row for row in brief if "within a run" in row["Source"]]
    lst = [row for row in read_report("lst_gain") if row["Gammapy's cut"].startswith("Best")]
    _, ours, _, _, *cuts = read_report("three_d")
    on_hess = [
        numbers([ours], name)[0] / best(numbers(cuts, name))
        for name, best in (("Error of one flux", min), ("Faint: √TS over 3D's", max))
    ]
    alpha = read_report("alpha_growth")
    error, time = "Error over the cuts'", "Time ratio, θ² × energy"
    rows = {
        "[A bright source](../validation.md#public-data)": (
            numbers(points, "Relative error over the cut's"),
            as_time(numbers(points, "√ΣTS over the cut's")),
            "Real: H.E.S.S. and MAGIC",
        ),
        "[A faint source](../validation.md#at-the-defaults), over all energies": (
            numbers(faint, error),
            numbers(faint, "Time over the cuts'"),
            "Simulated: CTAO-North",
        ),
        "[The same on real backgrounds](../gain.md#against-a-3d-analysis)": (
            on_hess[:1],
            as_time(on_hess[1:]),
            "Simulated, on H.E.S.S. fields",
        ),
        "[One narrow flux point](../gain.md#time-saved-on-a-flux-point), with θ² alone": (
            [(1 - saved / 100) ** 0.5 for saved in numbers(read_report("gain"), "Time saved")],
            None,
            "Expected: CTAO-North, 1% and 10% Crab",
        ),
        "[A transient](../validation.md#the-energy)": (
            numbers(brief, error),
            numbers(brief, time),
            "Simulated: CTAO-North",
        ),
        "The same, if the cuts take the whole run's Off events": (
            None,
            numbers(in_run, "Time ratio if the cuts borrow too"),
            "Simulated: CTAO-North",
        ),
        "[With gammaness](../validation.md#through-lstchain)": (
            numbers(lst, *(name for name in lst[0] if "TeV" in name)),
            as_time(numbers(lst, "√ΣTS")),
            "Simulated: like LST-1",
        ),
        "[With an uncertain α](../validation.md#an-uncertain-α)": (
            numbers(alpha, "Error over the cut's"),
            numbers(alpha, "Time to 5σ over the cut's"),
            "Simulated: idealised shapes",
        ),
    }
    report(
        "summary",
        ["Situation", "Error over the cut's", "Time to a detection over the cut's", "Events"],
        [
            [name, span(errors), span(times), events]
            for name, (errors, times, events) in rows.items()
        ],
    )


if __name__ == "__main__":
    main()

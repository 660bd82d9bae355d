"""The gain by situation, gathered from the other studies' tables."""

from benchmarks.reporting import read_report, report


def numbers(rows, *columns):
    """Return the number with which each of some cells starts."""
    return [float(row[name].split()[0].rstrip("%")) for row in rows for name in columns]


def span(values):
    """Give the most favourable ratio, and the least."""
    low, high = f"{min(values):.2f}", f"{max(values):.2f}"
    return low if low == high else f"{low} to {high}"


def as_time(significances):
    """Turn ratios of √TS into those of the time to a detection, as TS grows with the time."""
    return [ratio**-2 for ratio in significances]


def main():
    points = [row for row in read_report("public_data") if "MSH" not in row["Data"]]
    faint = read_report("defaults_gain")
    lst = [row for row in read_report("lst_gain") if row["Gammapy's cut"].startswith("Best")]
    _, ours, _, *cuts = read_report("three_d")
    on_hess = [
        numbers([ours], name)[0] / best(numbers(cuts, name))
        for name, best in (("Error of one flux", min), ("Faint: √TS over 3D's", max))
    ]
    rows = {
        "[A bright source](../evidence.md#real-data)": (
            numbers(points, "Relative error over the cut's"),
            as_time(numbers(points, "√ΣTS over the cut's")),
            "Real: H.E.S.S. and MAGIC",
        ),
        "[A faint source](../evidence.md#a-faint-source), over all energies": (
            numbers(faint, "Error over the cuts'"),
            numbers(faint, "Time over the cuts'"),
            "Simulated: CTAO-North",
        ),
        "[The same on real backgrounds](../evidence.md#against-a-3d-analysis)": (
            on_hess[:1],
            as_time(on_hess[1:]),
            "Simulated, on H.E.S.S. fields",
        ),
        "[With gammaness](../evidence.md#gammaness)": (
            numbers(lst, *(name for name in lst[0] if "TeV" in name)),
            as_time(numbers(lst, "√ΣTS")),
            "Simulated: like LST-1",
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

"""The marks: what each event has that tells signal from background.

Each is a `base.Mark`, and holds its own bins, densities and terms.
"""

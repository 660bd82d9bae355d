"""The library's cures, as a user of the command would apply them."""

#: Whole phrases, so that no name or path of the user's is changed.
IN_COMMAND = {
    "See the maps of plot_diagnostics": "See the maps in diagnostics.png",
    "See plot_diagnostics": "See diagnostics.png",
    "See plot_residuals of the dataset that BasilMaker gives": "See field.png",
    "of plot_sources is too wide, lower max_offset": "in map.png is too wide, lower offset_max in "
    "datasets.safe_mask",
    "use attach_psf(observation, king_psf(energy, theta68)) with": "give --psf",
    "as with attach_psf, and use PSFLikelihood": "as with --psf",
    "give it a spatial_model": "give it a spatial part in --model",
    "give its SkyModel a spatial_model, and fit that": "give it a spatial part in --model, with "
    "--free-spatial",
    "set scale, or raise scale_error": "set --psf-scale, or raise --psf-scale-error",
    "Call spatial_model.freeze() on it": "Leave out --free-spatial",
    "Use more Off regions, or FieldBackgroundMaker": "Set datasets.background.method to "
    "fov_background",
    "fewer Off regions or FieldBackgroundMaker": "or datasets.background.method: fov_background",
    "use ReflectedRegionsBackgroundMaker": "set datasets.background.method to reflected",
    "Use ReflectedRegionsBackgroundMaker": "Set datasets.background.method to reflected",
    "with the exclusion_mask": "with datasets.background.exclusion",
    "Lower max_offset, or": "Lower max_offset in datasets.background.parameters, or",
    "beyond max_offset.": "beyond max_offset of datasets.background.parameters.",
    "with the template's with_background_error": "with the template command's --background-error",
    "State the cut with template.with_cut(low, high)": "Give the template command that cut, with "
    "--cut",
    "Pass allow_multiple_telescopes=True": "Put allow_multiple_telescopes: true into "
    "flux_points.parameters",
    "in energy_axis_true": "in datasets.geom.axes.energy_true",
    "with select_time": "with observations.obs_time",
    "leave the temporal model and TimeLikelihood out": "leave the temporal model out",
    "Leave the lag out, or loop over dataset.select_time": "Leave the lag out",
    "Start from a Fit's result, and give": "In --model, give",
    "Check the geom's position and frame": "Check --region, or datasets.geom.wcs",
    "centre the geom on": "centre the map, with --region or datasets.geom.wcs, on",
    "Use wider pixels": "Raise --binsz, or lower --width",
}


def in_command(message: str) -> str:
    """Return a ``message`` with flags and config keys in place of Python's names."""
    for phrase, own in IN_COMMAND.items():
        message = message.replace(phrase, own)
    return message

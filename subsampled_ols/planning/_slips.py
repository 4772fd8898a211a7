"""Names that other tools give to a study's options, and what to write instead."""


def _for(names: str, hint: str) -> dict[str, str]:
    return dict.fromkeys(names.split(), hint)


_STRATA = "strata stratum stratify stratify_by stratified by"
_CLUSTERS = "groups group clusters psu psus ids"

OF_PLANNING = {
    **_for(
        _STRATA,
        "Put the factor in the formula, as in '+ C(g)', which gives each level its share of the "
        "rows. To draw whole groups, use cluster=",
    ),
    **_for(_CLUSTERS, "To draw whole groups, use cluster="),
    **_for("n size budget n_labels n_samples sample_size", "Use r="),
    **_for("labelled labeled labels existing earlier previous exclude", "Use measured="),
    **_for("prediction predictions yhat proxies", "Use proxy="),
    **_for("seed random_state", "Use rng="),
    **_for("shuffle blind columns", "It is for plan.to_sheet, which takes shuffle= and columns="),
    "replace": "Leave it out: a plan's rows are always distinct",
}
OF_SHEETS = {
    **_for("blind hide drop exclude show keep", "Name the columns to show in columns="),
    **_for("random randomize randomise order", "Use shuffle=True"),
    **_for("seed random_state", "Use rng="),
}
OF_MEASUREMENTS = {
    **_for("annotator worker coder judge by", "Name the raters' column with rater="),
    **_for("agg aggregate combine how method ties", "Use rule="),
    **_for("on id", "Use key="),
}
OF_SUPPLIED = {
    **_for(_STRATA, "Use probability=, with each stratum's sampled share as its rows' chance"),
    **_for(_CLUSTERS, "Use cluster="),
    **_for("weights weight", "Use probability=, which is 1 over the sampling weight"),
    **_for("N population population_size", "Use n="),
}

rule draw_figure:
    """One of the paper's Figures 1 to 4."""
    localrule: True
    input:
        estimates=lambda wildcards: f"{RESULTS}/{FIGURES[wildcards.figure]}/estimates.zarr",
        code=plot_code,
    output:
        picture=reported_figure("{figure}.png", "figure"),
        print=f"{RESULTS}/figures/{{figure}}.pdf",
    log:
        f"{RESULTS}/logs/figures/{{figure}}.log",
    params:
        step=STEP,
    shell:
        "{params.step} {log:q} draw {output.picture:q} {input.estimates:q}"


rule measure_costs:
    """Time every estimator on Example 3, once the simulations have left the machine."""
    localrule: True
    input:
        study=str(SETTINGS.root / "config/example3.yaml"),
        after=ancient(each_point("manifest.json")),
    output:
        table=reported_figure("figure5.csv", "cost"),
    log:
        f"{RESULTS}/logs/figures/costs.log",
    params:
        step=STEP,
    shell:
        "{params.step} {log:q} measure_costs {input.study:q} {output.table:q}"


rule draw_costs:
    """Figure 5: the cost of a given accuracy."""
    localrule: True
    input:
        table=rules.measure_costs.output.table,
        code=plot_code,
    output:
        picture=reported_figure("figure5.png", "cost"),
        print=f"{RESULTS}/figures/figure5.pdf",
    log:
        f"{RESULTS}/logs/figures/figure5.log",
    params:
        step=STEP,
    shell:
        "{params.step} {log:q} draw_costs {input.table:q} {output.picture:q}"


rule draw_conductance:
    """Conductance against length, for one chain at several lengths."""
    localrule: True
    input:
        estimates=[f"{RESULTS}/{name}/estimates.zarr" for name in SETTINGS.chains()],
        code=plot_code,
    output:
        picture=reported_figure("conductance.png", "conductance"),
        print=f"{RESULTS}/figures/conductance.pdf",
    log:
        f"{RESULTS}/logs/figures/conductance.log",
    params:
        step=STEP,
    shell:
        "{params.step} {log:q} draw {output.picture:q} {input.estimates:q}"

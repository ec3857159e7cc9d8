"""The public plots."""

from support import PENDULUM, run

import mpflow


def test_plots_are_functions_of_the_dataset():
    found = run(PENDULUM, timesteps=[0.4, 0.3, 0.2], exact="always")
    drawn = mpflow.plot_convergence(found).axes[0].containers[0].lines[0].get_ydata()
    assert drawn.tolist() == found["estimate"].sel(estimator="mp2").values.ravel()[::-1].tolist()
    assert (
        mpflow.plot_window(found).axes[0].lines[0].get_ydata().tolist()
        == found["running_integral"].values.ravel().tolist()
    )
    assert mpflow.plot_variance(found)._repr_png_().startswith(b"\x89PNG")

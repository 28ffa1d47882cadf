"""The pictures show the right colours at the right places, and keep text as it is."""

import itertools
from dataclasses import replace

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
import pytest
from cases import rod, solve, unmarked
from kinds import tissue
from matplotlib.colors import to_rgb
from PIL import Image

import stcontrol as stc
from stcontrol import plotting
from stcontrol.plotting.colours import ZERO

HOSTILE = r"_cost in $ and \frac $ & more"


@pytest.fixture(autouse=True)
def no_screen():
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def plane():
    return solve(rod(), stc.box_mesh(16, (1,)))


@pytest.fixture(scope="module")
def cube():
    return solve(stc.examples.moving_target(), stc.box_mesh(6))


def colours(ax, points):
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())[::-1, :, :3] / 255
    x, y = ax.transData.transform(points).astype(int).T
    return pixels[y, x]


def field(mesh, family, degree, values):
    function = fd.Function(fd.FunctionSpace(mesh, family, degree))
    points = mesh.coordinates.dat.data_ro
    centres = points[mesh.coordinates.cell_node_map().values].mean(axis=1)
    if degree:
        function.dat.data[:] = values(*points.T)
    else:
        function.dat.data[function.cell_node_map().values[:, 0]] = values(*centres.T)
    return function


def test_a_signed_field_is_white_at_zero_even_within_one_cell():
    ax = plotting.cut(field(stc.box_mesh(1), "P", 1, lambda x, y, t: 4 * x - 1), 0.3)
    assert ax.collections[0].get_clim() == (-3, 3)
    x = np.array([0.03, 0.25, 0.6, 0.97])
    expected = plt.get_cmap("RdBu_r")((4 * x + 2) / 6)[:, :3]
    assert colours(ax, np.column_stack([x, 0 * x + 0.4])) == pytest.approx(expected, abs=0.04)


def test_a_control_is_flat_and_grey_only_at_zero_and_a_hole_is_hatched():
    mesh = unmarked(stc.box_mesh(3), lambda c: np.abs(c[:, :2] - 0.5).max(axis=1) > 1 / 6)
    control = field(mesh, "DG", 0, lambda x, y, t: np.choose((3 * x).astype(int), [0, 1e-9, -1]))
    _, ax = plt.subplots(subplot_kw={"facecolor": "lime"})
    assert plotting.cut(control, 0.5, ax) is ax
    zero, tiny, *blue = colours(ax, [(0.3, 0.1), (0.4, 0.1), (0.68, 0.1), (0.9, 0.7)])
    hole = colours(ax, np.linspace((0.4, 0.5), (0.6, 0.5), 99))
    assert zero == pytest.approx(to_rgb(ZERO), abs=0.01) and tiny.min() > 0.9
    assert [0, 1, 0] in hole.tolist() and 0 < hole[:, 0].max() < 0.8  # It is hatched.
    assert np.array_equal(*blue) and blue[0].argmax() == 2


def test_the_five_sets_on_the_whole_plane(plane):
    ax = plotting.active_sets(plane)
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    legend = [patch.get_facecolor()[:3] for patch in ax.get_legend().get_patches()]
    mesh = plane.state.function_space().mesh()
    centres = mesh.coordinates.dat.data_ro[mesh.coordinates.cell_node_map().values].mean(axis=1)
    z = plane.control.dat.data_ro[plane.control.cell_node_map().values[:, 0]]
    sets = {"z = a": z == -4, "a < z < 0": (z > -4) & (z < 0), "z = 0": z == 0}
    sets |= {"0 < z < b": (z > 0) & (z < 6), "z = b": z == 6}
    assert plane.history[-1].sets == tuple(cells.sum() for cells in sets.values())
    for name, cells in sets.items():
        difference = colours(ax, centres[cells]) - legend[labels.index(name)]
        assert cells.any() and np.abs(difference).max() < 0.01


def test_the_mesh_on_a_cut_has_no_edges_within_a_cell():
    # One cube, cut between its planes, shows two crossing lines and the diagonal.
    segments = np.array(plotting.mesh_cut(stc.box_mesh(1), 0.25).collections[0].get_segments())
    assert np.linalg.norm(np.diff(segments, axis=1), axis=2).sum() == pytest.approx(6 + 2**0.5)


def test_the_surface(cube, plane):
    ax = plotting.mesh_surface(cube)
    ax.figure.canvas.draw()
    assert len(ax.collections[0].get_paths()) == 6 * 2 * 6**2
    assert len(plotting.mesh_surface(plane).collections[0].get_segments()) == 3 * 16**2 + 2 * 16


def test_a_line_and_the_history(cube):
    (graph,) = plotting.line(cube.target, (0, 0, 0), (1, 1, 1), color="red").lines
    distance, values = graph.get_data()
    assert distance[-1] == pytest.approx(3**0.5) and graph.get_color() == "red"
    assert distance[values.argmax()] == pytest.approx(3**0.5 / 6)
    assert plotting.history(cube).lines[0].get_ydata().tolist() == [
        s.residual for s in cube.history
    ]


def test_users_text_stays_text(cube):
    state = cube.state.copy(deepcopy=True)
    state.rename(HOSTILE)
    for ax in (
        plotting.cut(state, 0.5),
        plotting.active_sets(cube, 1, title=HOSTILE),
        plotting.mesh_cut(cube, 0, title=HOSTILE),
        plotting.mesh_surface(cube, title=HOSTILE),
        plotting.line(state, (0, 0, 0), (1, 1, 1), title=HOSTILE, label=HOSTILE),
        plotting.history(cube, title=HOSTILE, label=HOSTILE),
    ):
        ax.figure.canvas.draw()  # This raises for a title that is read as a formula.
        assert ax.get_title().startswith(HOSTILE)
    assert len(ax.get_legend().get_texts()) == 1


def test_the_overview(cube, plane, tmp_path):
    figure = cube.plot(tmp_path / "new folder" / "$a & b$.PNG", times=[0, 1], title=HOSTILE)
    assert len(figure.axes) == 3 * 2 + 3 and figure.get_suptitle() == HOSTILE
    assert np.asarray(Image.open(tmp_path / "new folder" / "$a & b$.PNG")).std() > 20
    figure = replace(plane, converged=False).plot()
    assert [ax.get_title() for ax in figure.axes[:3]] == ["target", "state", "control"]
    assert figure.get_suptitle().startswith("NOT CONVERGED")


def test_the_target_is_that_of_the_solve_after_its_constant_has_changed():
    height = fd.Constant(2)
    solution = solve(rod(target=height), stc.box_mesh(4, (1,)))
    height.assign(3)
    assert set(solution.target.dat.data_ro) == {2}


def test_animations(cube, plane, tmp_path):
    for function in (cube.control, plane.control, plane.state):
        ax = plotting.animate(function, tmp_path / "a.gif", frames=3, title=HOSTILE)
        assert Image.open(tmp_path / "a.gif").n_frames == 3
        assert len(ax.collections) + len(ax.lines) == 1 and ax.get_title().endswith("t = 1")


@pytest.mark.parametrize(
    ("draw", "cause"),
    [
        (lambda s: plotting.cut(s.state, 1.5), "outside the times"),
        (lambda s: plotting.cut(s.state), "needs the time"),
        (lambda s: plotting.cut(s, 0), "expected a Function"),
        (
            lambda s: plotting.cut(s.state.function_space().mesh().coordinates, 0),
            "scalar P1 or DG0",
        ),
        (lambda s: plotting.cut(s.state, 0, limits=(1, 0)), "must be the lower"),
        (lambda s: plotting.cut(s.state, 0, ax=3), "expected Matplotlib axes"),
        (lambda s: plotting.history(s.state), "expected a Solution"),
        (lambda s: plotting.animate(s.state, "a.mp4"), "must end in .gif"),
        (lambda s: s.plot(times=[0, 2]), "outside the times"),
    ],
)
def test_bad_input_leaves_no_figure(cube, draw, cause):
    with pytest.raises(stc.InputError, match=cause):
        draw(cube)
    assert not plt.get_fignums()


def test_the_background_does_not_show_through_tiny_triangles():
    field = fd.Function(fd.FunctionSpace(stc.box_mesh((64, 64, 1)), "P", 1))
    _, ax = plt.subplots(figsize=(1.5, 1.5), subplot_kw={"facecolor": "lime"})
    plotting.cut(field.assign(0.01), 0.4, ax, colorbar=False, limits=(0, 1))
    assert not np.ptp(colours(ax, np.random.default_rng(0).uniform(0.1, 0.9, (500, 2))), 0).any()


@pytest.mark.parametrize(
    ("least", "most", "limits"),
    [(37, 43, (37, 43)), (-9, -8, (-9, -8)), (0.01, 2, (0, 2)), (-1, 3, (-3, 3)), (5, 5, (0, 5))],
)
def test_colours_span_a_range_that_leaves_zero_out(least, most, limits):
    ramp = field(stc.box_mesh(2, (1,)), "P", 1, lambda x, t: least + (most - least) * x)
    assert plotting.common_limits(ramp) == pytest.approx(limits)


def test_the_overview_of_a_temperature(tmp_path):
    found = solve(tissue(), stc.box_mesh((25, 120), (0.1,), 1800))
    found.save(tmp_path / "a.h5")
    for solution in found, stc.load(tmp_path / "a.h5"):
        target, state, *_ = solution.plot().axes
        assert 309.9 < state.collections[0].get_clim()[0] < 310.1
        outside, inside = colours(target, [(0.01, 900), (0.048, 900)])
        assert np.ptp(outside) < 0.01 < 0.2 < np.ptp(inside)  # Grey, and a colour.
    figure = found.plot(limits=(300, 320))
    assert [ax.collections[0].get_clim() for ax in figure.axes[:2]] == [(300, 320)] * 2
    figure.canvas.draw()
    for ax in figure.axes:
        boxes = [k.get_window_extent() for k in ax.get_xticklabels() if k.get_text()]
        assert not any(a.overlaps(b) for a, b in itertools.pairwise(boxes))
    ax = plotting.line(found.state, (0.05, 600), (0.05, 1800))
    assert ax.get_xlabel() == "$t$" and ax.lines[0].get_xdata()[0] == 600


def test_a_cut_along_a_wall_shows_the_control_on_it():
    heater = stc.Actuators([lambda x: fd.conditional(x[0] < 0.5, 1, 0)], wall=6)
    problem = stc.Problem(target=1, rho=1, bounds=(1, 1), boundary=stc.Neumann(), control=heater)
    control = solve(problem, stc.box_mesh(2, (1, 1, 1))).control
    ax = plotting.cut(control, 0.4, plane=("x3", 1), colorbar=False)
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())[::-1, :, :3] / 255
    on, off = (
        pixels[tuple(ax.transData.transform((x, 0.6)).astype(int)[::-1])] for x in (0.3, 0.8)
    )
    assert on[0] - on[1] > 0.2 and off == pytest.approx(to_rgb(ZERO), abs=0.01)

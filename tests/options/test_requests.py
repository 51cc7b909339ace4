"""The public functions and the commands are made from one declaration of each option."""

import inspect
import pickle
from dataclasses import asdict

import numpy as np
import pytest
from reference import labelled, spike_survey

import mdd_dask
from mdd_dask import InputError, MddWarning, plot
from mdd_dask.cli.parser import build_parser
from mdd_dask.options.requests import Deconvolve, Run
from mdd_dask.pipeline.receivers.read import open_job

STAGES = "run", "ingest", "solve", "export"
OPERATORS = "convolve", "correlate", "point_spread", "singular_values", "shape"
FUNCTIONS = [
    *(getattr(mdd_dask, name) for name in (*STAGES, "deconvolve", "open_solution", *OPERATORS)),
    *(plot.blocks, plot.prediction, plot.singular_values, plot.survey_map),
]


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.__name__)
def test_a_function_shows_and_documents_its_parameters(function):
    parameters = inspect.signature(function).parameters.values()
    assert {each.kind.name for each in parameters} == {"POSITIONAL_OR_KEYWORD", "KEYWORD_ONLY"}
    documented = function.__doc__.split("----------\n")[1].splitlines()
    assert [line.split()[0] for line in documented if line[0] != " "] == [
        each.name for each in parameters
    ]
    assert pickle.loads(pickle.dumps(function)) is function
    last = list(parameters)[-1].name
    with pytest.raises(InputError, match=f"Did you mean '{last}'"):
        function(**{f"{last}x": 1})


@pytest.mark.parametrize("name", STAGES)
def test_a_command_has_the_parameters_of_its_function(name):
    (commands,) = build_parser()._subparsers._group_actions
    flags = {action.dest for action in commands.choices[name]._actions} - {"help", "config"}
    assert flags | {"storage_options"} == set(inspect.signature(getattr(mdd_dask, name)).parameters)


def test_only_the_options_of_the_solve_enter_a_digest():
    request = Run("down", "up", "out", rank=np.int64(3), dt=1, storage_options={"key": "hidden"})
    assert " ".join(asdict(request.resolve(9, True))) == (
        "method rank tol damping reciprocity basis leaf_size near solver iterations velocity "
        "warm_start device"
    )
    assert "hidden" not in repr(request)


def test_chosen_virtual_sources_keep_their_own_positions():
    down, up = map(labelled, spike_survey()[:2])
    with pytest.warns(MddWarning, match="Reciprocity is off"):
        survey, *_ = open_job(Deconvolve(down, up, virtual_sources=[5, 2]))
    assert survey.up.receivers[:, 0].tolist() == up["receiver_x"][[5, 2]].values.tolist()
    assert np.array_equal(survey.up.receivers, survey.geometry.virtual_sources)

import json
import threading
from dataclasses import replace

import pytest
from pydantic import create_model

import spqr
from spqr.estimator.identity import identity, released_digest
from spqr.model.network import Architecture
from spqr.run_folder import locked

X, Y = spqr.simulate(40, random_state=0)


def job_of(y=Y, **arguments):
    model = spqr.SPQR(**{"random_state": 0} | arguments)
    sample = model._prepare(X, y, None, None)
    with model._planned(sample) as (job,):
        return job


@pytest.mark.parametrize("name", [identity, released_digest])
def test_a_new_field_counts_only_once_it_leaves_its_default(name):
    job = job_of()
    wider = create_model("Wider", __base__=Architecture, skip=(bool, False))
    fields = job.architecture.model_dump()
    neutral, used = (replace(job, architecture=wider(**fields, skip=s)) for s in (False, True))
    assert name(neutral, None) == name(job, None) != name(used, None)


def test_the_folder_follows_what_decides_the_result(tmp_path):
    def folder(**arguments):
        return job_of(save_path=tmp_path, **arguments).folder.checkpoints

    same = [{}, {"engine": "torch"}, {"n_jobs": 2}, {"verbose": False}, {"thin": 3}, {"lr": 0.01}]
    assert len({folder(**arguments) for arguments in same}) == 1
    assert folder(method="mcmc", engine="pyro") == folder(method="mcmc", engine="torch")
    other = [{}, {"lr": 0.1}, {"prior": "gp"}, {"y": Y**2}, {"y_range": (-1, 2)}, {"n_knots": 6}]
    other += [{"method": "mle"}, {"method": "mcmc"}, {"method": "mcmc", "engine": "torch"}]
    assert len({folder(**arguments) for arguments in other}) == len(other)
    stored = json.loads((folder(lr=0.1) / "identity.json").read_text())
    assert (stored["version"], stored["method"], stored["options"]) == (1, "map", {"lr": 0.1})


@pytest.mark.parametrize(
    ("change", "named"),
    [({"epochs": 3}, "options.epochs"), ({"random_state": 1}, "the seed"), ({"y": -Y}, "data.y")],
)
def test_a_fresh_start_says_what_differs_from_the_unfinished_fit(tmp_path, change, named):
    last = job_of(save_path=tmp_path).folder.checkpoints / "last.ckpt"
    last.touch()
    with pytest.warns(UserWarning, match=f"differs in .*{named}. It is kept"):
        job_of(save_path=tmp_path, **change)
    assert last.exists()


def test_two_live_fits_cannot_share_a_folder(tmp_path):
    errors = []

    def second():
        try:
            job_of(save_path=tmp_path, lr=0.1)
        except spqr.InputError as error:
            errors.append(str(error))

    def run_second():
        (thread := threading.Thread(target=second)).start()
        thread.join()

    with locked(tmp_path):
        run_second()
    run_second()
    assert len(errors) == 1
    assert errors[0].startswith(f"Another run is writing to {tmp_path}.")

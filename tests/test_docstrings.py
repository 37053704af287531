"""Every public function and class explains each argument, and has an example that runs as shown."""

import doctest
import inspect

import pytest

import epicycle as ec

PUBLIC = {name: getattr(ec, name) for name in ec.__all__ if not name.endswith(("Error", "Warning"))}
PUBLIC |= {name: getattr(ec.Model, name) for name in ("with_parameters", "with_series")}


@pytest.mark.filterwarnings("ignore::epicycle.errors.EpicycleWarning")
@pytest.mark.parametrize("name", PUBLIC)
def test_docstring(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = inspect.getdoc(PUBLIC[name])
    arguments = inspect.signature(PUBLIC[name]).parameters.values()
    named = [each.name for each in arguments if each.kind != each.VAR_KEYWORD and each.name != "self"]
    assert [each for each in named if f"`{each}`" not in text] == []
    example = doctest.DocTestParser().get_doctest(text, {"ec": ec}, name, None, 0)
    failed, tried = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS).run(example)
    assert (failed, tried > 0) == (0, True)

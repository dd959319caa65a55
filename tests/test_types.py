"""What a user's type checker makes of the public names."""

import inspect
import typing

import moeahv_jax as mo


def test_minimize_of_one_problem_and_one_algorithm_is_a_result():
    one, *lists = map(typing.get_type_hints, typing.get_overloads(mo.minimize))
    assert (one["problem"], one["algorithm"], one["return"]) == (
        mo.Problem | str,
        mo.Algorithm | str | None,
        mo.Result,
    )
    several = [list[mo.Result]] * 2 + [list[list[mo.Result]], dict[str, mo.Result], typing.Any]
    assert [hints["return"] for hints in lists] == several


def test_the_overloads_take_every_option():
    (options,) = typing.get_args(typing.get_overloads(mo.minimize)[0].__annotations__["options"])
    parameters = list(inspect.signature(mo.minimize).parameters.values())[2:]
    assert options.__annotations__ == {p.name: p.annotation for p in parameters}

"""Logs and tables as other tools write them."""

from pathlib import Path

import pytest

LOG = "seed,cost,mass\n7,1,4\n3,2,2\n7,3,1\n3,3,3\n"


@pytest.mark.parametrize(
    ("arguments", "printed"),
    [
        (["hv", "-r", "5 5"], "7\t10.0\n3\t9.0\n"),
        (["hv", "-r", "5 5", "-u"], "12.0\n"),
        (["hv", "-r", "5 5", "--cumulative"], "7\t4.0\n7\t10.0\n\n3\t9.0\n3\t9.0\n\n"),
        (["hv", "-r", "5 5", "-c"], "7\t2.0\n7\t6.0\n\n3\t9.0\n3\t0.0\n\n"),
        (["nondominated"], LOG.replace("3,3,3\n", "")),
        (["rank"], "7\t0\n7\t0\n\n3\t0\n3\t1\n"),
        (["rank", "--rows"], "seed,cost,mass,rank\n7,1,4,0\n3,2,2,0\n7,3,1,0\n3,3,3,1\n"),
        (["igd", "-r", "best"], "7\t2.0\n3\t1.4142135623730951\n"),
        (["epsilon", "-r", "log"], "7\t1.0\n3\t1.0\n"),
    ],
)
def test_rows_are_grouped_by_a_column(moeahv, arguments, printed):
    Path("log").write_text(LOG)
    Path("best").write_text("1 1\n")
    assert moeahv(*arguments, "log", "--by", "seed")[:2] == (0, printed)


def test_groups_of_several_columns_and_one_whose_trials_all_failed(moeahv):
    Path("log").write_text('method;seed;a;b\n"x\ty";1;;\nz;1;1;4\nz;2;2;2\nz;1;3;1\n')
    printed = moeahv("hv", "log", "-r", "5 5", "--by", "method,2", "--skip-missing")[1]
    assert printed == "x y\t1\t0.0\nz\t1\t10.0\nz\t2\t9.0\n"


@pytest.mark.parametrize("columns", ["2,3", "2-3", "-2,-1"])
@pytest.mark.parametrize(
    "table",
    [
        "config,cost,mass\n8 9 9 1,1,4\n7 2 2 1,3,1\n",
        "8 9 9 1,1,4\n7 2 2 1,3,1\n",
        "config,cost,mass\nk=1;2;3,1,4\nk=2;5;6,3,1\n",
        "config\tcost\tmass\n8 9 9\t1\t4\n7, 2\t3\t1\n",
        "trial,values,values\n,0,1\na,1,4\nb,3,1\n",
        "trial,values,\n,0,1\n0,1,4\n1,3,1\n",
        '"note\n(free)",cost,mass\n"see\n\n# 2,0,0",1,4\n"",3,1\n',
    ],
)
def test_text_in_cells_and_headers_changes_no_value(moeahv, table, columns):
    Path("table").write_text(table)
    assert moeahv("hv", "table", f"--columns={columns}", "-r", "5 5")[:2] == (0, "10.0\n")


def test_a_quoted_line_break_is_written_whole(moeahv):
    Path("table").write_text('note,a,b\n"x\ny",1,4\n"worse\n\n0,0",2,5\nz,3,1\n')
    front = moeahv("nondominated", "table", "--columns", "a,b", "-u")[1]
    assert front == 'note,a,b\n"x\ny",1,4\nz,3,1\n'
    ranked = moeahv("rank", "table", "--columns", "a,b", "--rows")[1]
    assert ranked == 'note,a,b,rank\n"x\ny",1,4,0\n"worse\n\n0,0",2,5,1\nz,3,1,0\n'


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (LOG, [], "group the rows by it with --by"),
        (LOG, ["--by", "sed"], "did you mean 'seed'"),
        (LOG + ",1,1\n", ["--by", "seed"], "line 6: the cell to group by is empty"),
        (LOG, ["--by", "1-3"], "no column is left"),
        (LOG, ["--columns", "3-2"], "a range upwards"),
        (LOG, ["--by", "seed", "--cumulative", "-c"], "goes with neither"),
        ('a,b,note\n1,4,x\n2,2,"open\n3,1,y\n', ["--columns", "a,b"], "line 3: a quote is not"),
    ],
)
def test_a_mistake_is_named(moeahv, table, options, message):
    Path("table").write_text(table)
    status, printed, error = moeahv("hv", "table", *options)
    assert (status, printed) == (1, "") and message in error


def test_short_help(moeahv):
    assert "--cumulative" in moeahv("hv", "-h")[1]


@pytest.mark.slow
def test_the_recommended_algorithm_takes_a_population_size(moeahv):
    options = "-a", "auto", "--pop-size", 8, "--generations", 0, "--out", "run.csv"
    assert "moea_hv_plus" in moeahv("run", "zdt5", *options)[1]
    assert len(Path("run.csv").read_text().splitlines()) <= 9

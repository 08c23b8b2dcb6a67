"""Tables as people and spreadsheets save them."""

import pytest

from abcel.exceptions import InputError
from abcel_models.reading.files import read_covariates, read_graph, read_sample
from abcel_models.reading.lines import Format


@pytest.fixture
def file(tmp_path):
    def write(content):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.mark.parametrize(
    ("content", "column", "layout"),
    [
        ("x\n1.5\n-2\n30\n", None, {}),
        ("1.5\r\n−2\r\n\r\n 3e1 ", None, {}),
        ("\ufeff1.5\r-2\r30\r", None, {}),
        ("size in mm\n1.5\n-2\n30\n".encode("utf-16"), None, {}),
        ("µm\n1.5\n-2\n30\n".encode("cp1252"), "µm", {"encoding": "cp1252"}),
        ("x\n1,5\n-2\n30\n", None, {"decimal": ","}),
        ('day,x\na,"1,5"\nb,-2\nc,30\n', "x", {"decimal": ","}),
        ("sep=;\nday;X\na;1,5\n;\nb;-2\nc;30\n", "x", {"decimal": ","}),
        ('# note\nday,x,\n"a,\nb",1.5,\nc,-2,\nd,30,\n', "x", {}),
        ("Title\n\nday\tx\na\t1.5\nb\t-2\nc\t30\n", "x", {"skip_rows": 1}),
        ("Title\n\nday\tx\na\t1.5\nb\t-2\nc\t30\n", "x", {}),
        ("day;x\na;1,5\nb;-2\nc;30\n", "x", {}),
        ("day,Body Size\na,1.5\nb,-2\nc,30\n", "body_size", {}),
        ("  1  1.5\n  2   -2\n 10   30\n", "2", {}),
        ("2019,2020\n0,1.5\n0,-2\n0,30\n", "2020", {}),
    ],
)
def test_forms_of_one_sample(file, content, column, layout):
    values = read_sample(file(content), column and [column], Format(**layout))
    assert list(values) == [1.5, -2, 30]


@pytest.mark.parametrize(
    ("content", "column", "layout", "message"),
    [
        ("", None, {}, "no data"),
        ("a,b\n1,2\n", None, {}, "--column"),
        ("a,b\n1,2\n", "c", {}, "no columns named 'c'"),
        ("a,a\n1,2\n", "a", {}, "2 columns named"),
        ("a,b\n\n1,2\n3,\n", "b", {}, "Line 4 .* nothing"),
        ("NA\n1\n2\n", None, {}, "Line 1 .* 'NA'"),
        ("x\n1\n#N/A\n2\n", None, {}, "Line 3"),
        ("a;b\n1;2,500\n2;1.5\n", "b", {}, "Line"),
        ("x\n1,5\n2,5\n", None, {}, "line 2.*--decimal ,"),
        ("x\n1.234\n", None, {"decimal": ","}, "'1.234'"),
        ("µm\n1\n".encode("cp1252"), None, {}, "--encoding"),
        ("x\n1\n", None, {"encoding": "none"}, "unknown"),
    ],
)
def test_doubtful_files_are_refused(file, content, column, layout, message):
    with pytest.raises(InputError, match=message):
        read_sample(file(content), column and [column], Format(**layout))


@pytest.mark.parametrize(
    ("content", "columns"),
    [
        ("1 2\n2 3\n3 2\n3 3\n", None),
        ("Source,Target\n1,2\n2,3\n", None),
        ("w,u,v\n9,1,2\n9,2,3\n", ["u", "v"]),
    ],
)
def test_forms_of_one_graph(file, content, columns):
    graph = read_graph(file(content), columns, Format(), n=5)
    assert len(graph) == 5
    assert list(graph.edges) == [("1", "2"), ("2", "3")]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("u,v\na,b\n", {}, "a header or an edge"),
        ("1,2,3\n", {}, "--column twice"),
        ("1,2\n3,\n", {}, "lacks a node"),
        ("1,2\n2,3\n", {"n": 2}, "names 3 nodes"),
        ("1,2\n", {"nodes": ["1"]}, "'2' .* no covariates"),
    ],
)
def test_doubtful_graphs_are_refused(file, content, options, message):
    with pytest.raises(InputError, match=message):
        read_graph(file(content), None, Format(), **options)


def test_covariates(file):
    table = read_covariates(file("node,age\nb,3\na,4\n"), Format())
    assert table.iloc[:, 0].to_dict() == {"b": 3, "a": 4}
    with pytest.raises(InputError, match="repeated node 'a'"):
        read_covariates(file("a,3\na,4\n"), Format())


def test_a_total_is_not_taken_for_a_value(file):
    with pytest.raises(InputError, match=r"Line 4.*total"):
        read_sample(file("day,x\na,1\nb,2\nTotal,3\n"), ["x"], Format())

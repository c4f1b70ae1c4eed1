import random
import re

import pytest
import torch
from torch.testing import assert_close

from tests.traffic.networks import public, public_file
from torchvi.traffic import equilibrium, read_flows, read_nodes, read_tntp, write_flows

FILES = {
    "net": """<NUMBER OF ZONES> 2
<NUMBER OF NODES> 3
<FIRST THRU NODE> 3
<NUMBER OF LINKS> 4
<END OF METADATA>

~\tinit_node\tterm_node\tcapacity\tlength\tfree_flow_time\tb\tpower\tspeed\ttoll\tlink_type\t;
\t1\t3\t1\t2\t0\t0\t0\t0\t0\t1.0\t;
\t3\t2\t1\t0\t1\t1\t1\t0\t10\t1\t;
\t3\t2\t2\t0\t2\t1.0E+00\t1\t0\t0\t1\t;
\t2\t3\t0\t0\t1\t0\t4\t0\t0\t1\t;
""",
    "trips": """<NUMBER OF ZONES> 2
<TOTAL OD FLOW> 3.5
<END OF METADATA>

Origin\t1
    1 :\t0.5;    2 :\t3.0;
Origin\t2
""",
    "flow": "From\tTo\tVolume\tCost\n3\t2\t2\t3\n1\t3\t3\t0\n3\t2\t1\t3\n2\t3\t0\t1\n",
    "node": "Node\tX\tY\t;\n2\t1.5\t-2\t;\n1\t0\t0\t;\n3\t1\t1\t;\n",
}


def read_all(folder, contents, **factors):
    for name, content in contents.items():
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    network = read_tntp(folder / "net", folder / "trips", **factors)
    return network, read_flows(folder / "flow", network), read_nodes(folder / "node", network)


def test_clean_files(tmp_path):
    network, flow, places = read_all(tmp_path, FILES)
    assert (network.tail.tolist(), network.head.tolist()) == ([0, 2, 2, 1], [2, 1, 1, 2])
    assert (network.first_thru_node, network.demand.tolist()) == (2, [[0.5, 3], [0, 0]])
    assert (flow.tolist(), places.tolist()) == ([3, 2, 1, 0], [[0, 0], [1.5, -2], [1, 1]])
    result = equilibrium(network, gap=1e-12)
    assert_close(result.link_flow, flow)
    assert_close(result.link_cost, flow.new_tensor([0, 3, 3, 1]))


def test_toll_and_distance_factors(tmp_path):
    network, *_ = read_all(tmp_path, FILES, toll_factor=0.1, distance_factor=2)
    cost = equilibrium(network, gap=1e-12).link_cost
    assert_close(cost, cost.new_tensor([4, 3.5, 3.5, 1]))


def two_links(metadata):
    """They cost 1 + v, with a toll and a length of 4, and 2 + v."""
    sizes = "<NUMBER OF ZONES> 2\n<NUMBER OF NODES> 2\n<NUMBER OF LINKS> 2\n"
    return f"{sizes}{metadata}\n<END OF METADATA>\n1 2 1 4 1 1 1 0 4 1;\n1 2 1 0 2 .5 1 0 0 1;"


@pytest.mark.parametrize("name", ["toll_factor", "distance_factor"])
def test_the_files_factor_holds_unless_an_argument_is_given(tmp_path, name):
    net, trips, line = tmp_path / "net", tmp_path / "trips", f"<{name.replace('_', ' ')}> 0.5\n"
    net.write_text(two_links(line.upper()))
    trips.write_text(line + FILES["trips"])
    for arguments, wanted in (({}, [1, 2]), ({name: 0}, [2, 1])):
        flow = equilibrium(read_tntp(net, trips, **arguments), gap=1e-12).link_flow
        assert_close(flow, flow.new_tensor(wanted))
    net.write_text(two_links(""))
    with pytest.raises(ValueError, match=f"Pass {name} to say which"):
        read_tntp(net, trips)


SAVED = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-be"),
    "code page": lambda text: ("~ Straße\n" + text).encode("cp1252"),
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "CR": lambda text: text.replace("\n", "\r"),
    "spaces": lambda text: text.replace("\t", "  "),
    "no-break spaces": lambda text: text.replace(" ", "\xa0"),
    "lower case": str.lower,
    "upper case": str.upper,
    "blank lines": lambda text: text.replace("\n", "\n \t\n"),
    "comments": lambda text: "# 2020\n" + text.replace("\n", " ~ 1 : 2;\n"),
    "no last semicolon": lambda text: text.replace(";\n", "\n").rstrip(),
    "no end of metadata": lambda text: text.replace("<END OF METADATA>", ""),
}


@pytest.mark.parametrize("save", SAVED.values(), ids=SAVED)
def test_files_as_people_save_them(tmp_path, save):
    clean, *expected = read_all(tmp_path, FILES)
    network, *found = read_all(tmp_path, {name: save(text) for name, text in FILES.items()})
    assert_close((network.state_dict(), found), (clean.state_dict(), expected), rtol=0, atol=0)
    assert network.first_thru_node == clean.first_thru_node


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("net", "\t1\t1\t1\t0\t10\t1\t;", "", "line 9: the row has 4 value.*needs 7"),
        ("net", "\t0\t10\t1\t;", "\t10\t1", "line 9: the row has 9 values, but line 8 has 10"),
        ("net", "\t1\t3\t", "\t1\t4\t", "line 8: a node is 4, but <NUMBER OF NODES> is 3"),
        ("net", "\t1\t3\t", "\t0\t3\t", "line 8: a node is 0, but must be at least 1"),
        ("net", "\t1\t3\t", "\t1.5\t3\t", "line 8: a node is 1.5, but must be a whole number"),
        ("net", "LINKS> 4", "LINKS> 5", "line 4: <NUMBER OF LINKS> is 5, but the file has 4"),
        ("net", "ZONES> 2", "ZONES> 4", "line 1: <NUMBER OF ZONES> is 4, but <NUMBER OF NODES>"),
        ("net", "ZONES> 2", "ZONES> 99999", "line 1: .* the limit is 10,000"),
        ("net", "NODES> 3", "NODES> 1e12", "line 2: .* the limit is 10,000,000"),
        ("net", "LINKS> 4", "LINKS> 99999999999", "line 4: .* the limit is 10,000,000"),
        ("net", "<NUMBER OF LINKS> 4", "", "it has no line <NUMBER OF LINKS>"),
        ("net", "<END OF METADATA>", "<NUMBER OF LINKS> 3", "line 5: .* disagrees with line 4"),
        ("net", "1.0E+00", "0,15", "line 10: B is '0,15'.* Use a decimal point"),
        ("net", "1.0E+00", "nan", "line 10: B is 'nan', which is not a finite number"),
        ("net", "\t3\t2\t2\t", "\t3\t2\t0\t", "line 10: capacity is 0"),
        ("trips", "3.0", "-3.0", "line 6: a demand is -3.0, but must be at least 0"),
        ("trips", "3.0", "2.0", "line 2: <TOTAL OD FLOW> is 3.5, but the trips add up to 2.5"),
        ("trips", "2 :", "3 :", "line 6: a destination is 3, but <NUMBER OF ZONES> is 2"),
        ("trips", "2 :", "1 :", "line 6: the trips from 1 to 1 were given on line 6"),
        ("trips", "2 :", "2", "line 6: .* is neither"),
        ("trips", "Origin\t1", "", "line 6: trips come before"),
        ("trips", "ZONES> 2", "ZONES> 3", "line 1: <NUMBER OF ZONES> is 3, but the network has 2"),
        ("trips", "1 :\t0.5;    2 :\t3.0;\nOrigin\t2", "\nOrigin 2\n1 : 3.5", "line 8: no route"),
        ("flow", "2\t3\t0", "3\t2\t0", "line 5: the network has no link 3 → 2, or no more"),
        ("flow", "2\t3\t0\t1\n", "", "it has no row for the link 2 → 3"),
        ("node", "3\t1\t1", "1\t1\t1", "line 4: node 1 is listed twice"),
        ("node", "3\t1\t1\t;", "", "it has no row for node 3"),
    ],
)
def test_faults_are_named_with_file_and_line(tmp_path, name, old, new, message):
    assert old in FILES[name]
    with pytest.raises(ValueError, match=f"{re.escape(str(tmp_path / name))}: {message}"):
        read_all(tmp_path, FILES | {name: FILES[name].replace(old, new)})


def damaged(content, rng):
    scraps = [b"-", b"0", b"9" * 400, b"1e999", b"1e-999", b"nan", b";", b":", b"<", b">", b"~"]
    scraps += [b"\n", b"\0", b"\xff\xfe", b"Origin", "²".encode(), b"."]
    for _ in range(rng.randint(1, 3)):
        start = rng.randrange(len(content) + 1)
        end = start + rng.choice([0, 0, 1, 1, 5, 30, len(content)])
        patch = rng.choice([b"", rng.choice(scraps), rng.randbytes(2), content[start - 20 : start]])
        content = content[:start] + patch + content[end:]
    return content


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", FILES)
def test_damaged_files_give_a_sound_network_or_a_clear_error(tmp_path, name):
    rng, messages = random.Random(0), []
    for _ in range(200):
        content = damaged(FILES[name].encode(rng.choice(["utf-8"] * 5 + ["utf-16"])), rng)
        try:
            network, flow, _ = read_all(tmp_path, FILES | {name: content})
        except ValueError as error:
            messages.append(str(error))
        else:
            assert all(tensor.isfinite().all() for tensor in (*network.buffers(), flow))
    clear = re.compile(rf"Cannot read {re.escape(str(tmp_path))}.\w+: (line \d+:|it) .{{,200}}\.")
    assert len(messages) > 100
    assert [message for message in messages if not clear.fullmatch(message)] == []


def test_written_flows_read_back_exactly(tmp_path):
    network, *_ = read_all(tmp_path, FILES)
    result = equilibrium(network, tolls=[0, 1 / 3, 0, 0])
    write_flows(tmp_path / "new" / "flow", network, result)
    assert torch.equal(read_flows(tmp_path / "new" / "flow", network), result.link_flow)
    with pytest.raises(ValueError, match="a file holds one scenario"):
        write_flows(tmp_path / "flow", network, equilibrium(network, tolls=torch.zeros(2, 4)))


@pytest.mark.parametrize("failure", [{"tolls": torch.nan}, {"limits": 0}])
def test_a_failed_result_is_not_written(tmp_path, failure):
    network, *_ = read_all(tmp_path, FILES)
    result = equilibrium(network, **failure, on_failure="ignore")
    with pytest.raises(ValueError, match=r"result has the status (NOT_FINITE|INFEASIBLE)"):
        write_flows(tmp_path / "failed", network, result)
    assert not (tmp_path / "failed").exists()


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    network, *_ = read_all(tmp_path, FILES)
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    write_flows("~/flow", network, equilibrium(network))
    assert torch.equal(read_flows("~/flow", network), read_flows(tmp_path / "home/flow", network))


@pytest.mark.parametrize("name", ["SiouxFalls", "Anaheim"])
def test_older_flow_formats(data, name):
    network = public(data, name)
    older = read_flows(data / "tntp" / "older-flow-formats" / f"{name}_flow.tntp", network)
    assert torch.equal(older, read_flows(public_file(data, name, "flow"), network))


def test_public_nodes(data):
    places = read_nodes(public_file(data, "Berlin", "node"), public(data, "Berlin"))
    assert (places.shape, places[0].tolist()) == ((224, 2), [0.974312, 1.85107])


METADATA = FILES["net"].partition("~")[0]
LINKS = [
    {"init": 1, "term": 3, "capacity": 1, "length": 2, "time": 0, "b": 0, "power": 0, "toll": 0},
    {"init": 3, "term": 2, "capacity": 1, "length": 0, "time": 1, "b": 1, "power": 1, "toll": 10},
    {"init": 3, "term": 2, "capacity": 2, "length": 0, "time": 2, "b": 1, "power": 1, "toll": 0},
    {"init": 2, "term": 3, "capacity": 1, "length": 0, "time": 1, "b": 0, "power": 4, "toll": 0},
]
USUAL = "{init}|{term}|{capacity}|{length}|{time}|{b}|{power}"
NAMES = "init_node|term_node|capacity|length|free_flow_time|b|power"


def net(header, row, gap="\t"):
    lines = [f"~|{header}|;"] * bool(header) + [f"|{row.format(**link)}|;" for link in LINKS]
    return METADATA + "\n".join(lines).replace("|", gap)


@pytest.mark.parametrize(
    ("header", "row", "gap", "toll"),
    [
        (f"{NAMES}|speed|critical_speed|lanes", USUAL + "|60|45|2", "\t", 0),
        (f"{NAMES}|speed|critical_speed|lanes", USUAL + "|60|45|2", " ", 0),
        (f"{NAMES}|critical_speed|speed|lanes|toll", USUAL + "|45|60|2|{toll}", "\t", 10),
        (f"{NAMES}|speed|toll|link_type", USUAL + "||{toll}|7", "\t", 10),
        (f"{NAMES}|speed|toll|link_type", USUAL + "|inf|{toll}|", " \t", 10),
        (f"{NAMES}||speed|toll", USUAL + "||60|{toll}", "\t", 10),
        (f"{NAMES}||speed|toll", USUAL + "|5||{toll}", "\t", 10),
        (f"{NAMES}|speed|toll", USUAL + "|60|{toll}", "\t\t", 10),
        ("", USUAL + "||{toll}|7", "\t", 10),
        ("Roads from A to B", USUAL + "|60|{toll}|7", " ", 10),
        (NAMES.replace("length", "Länge") + "|Toll ($)", USUAL + "|{toll}", "\t", 10),
        (
            "Toll|Tail|Head|Power|B|Free Flow Time (min)|Speed limit|Capacity (veh/h)",
            "{toll}|{init}|{term}|{power}|{b}|{time}|60|{capacity}",
            "  ",
            10,
        ),
    ],
)
def test_columns_are_found_by_name(tmp_path, header, row, gap, toll):
    network, *_ = read_all(tmp_path, FILES | {"net": net(header, row, gap)}, toll_factor=1)
    assert network.fixed_cost.tolist() == [0, toll, 0, 0]
    assert network.tail.tolist() == [0, 2, 2, 1]
    assert network.free_flow_time.tolist() == [0, 1, 2, 1]
    assert network.capacity.tolist() == [1, 1, 2, 1]


def test_flows_and_nodes_are_found_by_name(tmp_path):
    flow = "Cost To From Volume\n3 2 3 2\n0 3 1 3\n3 2 3 1\n1 3 2 0\n"
    node = "node\tlat\tlon\n2\t-2\t1.5\n1\t0\t0\n3\t1\t1\n"
    assert_close(
        *(read_all(tmp_path, f)[1:] for f in (FILES, FILES | {"flow": flow, "node": node}))
    )


def test_only_the_cells_that_are_used_must_hold_numbers(tmp_path):
    text = FILES["net"].replace("\t1\t3\t1\t2\t0\t0\t0\t0\t0", "\t1\t3\t\tinf\t0\tNA\t-1\t\t")
    text = text.replace("\t2\t3\t0\t0\t1\t0", "\t2\t3\tinf\t0\tInf\t0.15")
    network, flow, _ = read_all(tmp_path, FILES | {"net": text})
    assert_close(equilibrium(network, gap=1e-12).link_flow, flow)
    for factor, cause in {
        "toll_factor": "toll is ''",
        "distance_factor": "length is 'inf'",
    }.items():
        with pytest.raises(ValueError, match=f"line 8: {cause}"):
            read_all(tmp_path, {"net": text}, **{factor: 1})
    with pytest.raises(ValueError, match="line 7: the header must have one column 'power'"):
        read_all(tmp_path, {"net": text.replace("power", "toll")})


@pytest.mark.parametrize(
    ("numbers", "first_thru", "closed"), [((1, 2, 900), 3, 2), ((70, 2146237932, 500), 1, 0)]
)
def test_gaps_in_the_node_numbers(tmp_path, numbers, first_thru, closed):
    a, b, c = numbers
    rows = [
        (a, c, 1, 0, 0, 0, 0),
        (c, b, 1, 0, 1, 1, 1),
        (c, b, 2, 0, 2, 1, 1),
        (b, c, 1, 0, 1, 0, 4),
    ]
    files = {
        "net": METADATA.replace("NODE> 3", f"NODE> {first_thru}")
        + "\n".join(" ".join(map(str, row)) for row in rows),
        "trips": f"<NUMBER OF ZONES> 2\nOrigin {a}\n{b} : 3;",
        "flow": f"{c} {b} 2\n{a} {c} 3\n{c} {b} 1\n{b} {c} 0",
        "node": f"{c} 1 1\n{b} 1.5 -2\n{a} 0 0",
    }
    network, flow, places = read_all(tmp_path, files)
    assert (network.node_numbers, network.first_thru_node) == (numbers, closed)
    assert places.tolist() == [[0, 0], [1.5, -2], [1, 1]]
    assert_close((result := equilibrium(network, gap=1e-12)).link_flow, flow)
    write_flows(tmp_path / "out", network, result)
    assert (tmp_path / "out").read_text().splitlines()[1].split()[:2] == [str(a), str(c)]

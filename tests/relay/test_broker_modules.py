"""The brokers' modules are imported by name, which import-linter cannot see."""

import grimp

from stepwell.relay.brokers.address import MODULE_BY_SCHEME

PACKAGE = "stepwell.relay.brokers"


def test_no_broker_module_leads_back_to_the_module_that_imports_it_by_name():
    graph = grimp.build_graph("stepwell", cache_dir=None)

    chains = {name: graph.find_shortest_chain(f"{PACKAGE}.{name}", PACKAGE) for name in MODULE_BY_SCHEME.values()}

    assert chains == dict.fromkeys(MODULE_BY_SCHEME.values())

//! The Grafana dashboard's queries, as Grafana would send them.

use std::collections::HashSet;

use serde_json::Value;

use crate::prometheus::{list, text};
use crate::support::read;

pub struct Dashboard(Value);

pub struct Query<'a> {
    pub panel: &'a str,
    pub legend: &'a str,
    pub text: String,
}

impl Dashboard {
    pub fn load() -> Self {
        Self(serde_json::from_str(&read("deploy/grafana-dashboard.json")).expect("JSON"))
    }

    /// With every variable set to All.
    pub fn queries(&self) -> Vec<Query<'_>> {
        let mut queries = Vec::new();
        for panel in self.panels().iter().filter(|panel| panel["type"] != "row") {
            for target in list(&panel["targets"]) {
                let mut query = text(&target["expr"]).replace("$__rate_interval", "1m");
                for variable in self.variables() {
                    let name = format!("${}", text(&variable["name"]));
                    query = query.replace(&name, text(&variable["allValue"]));
                }
                queries.push(Query {
                    panel: text(&panel["title"]),
                    legend: text(&target["legendFormat"]),
                    text: query,
                });
            }
        }
        queries
    }

    /// The query of a panel whose legend is this.
    pub fn query(&self, panel: &str, legend: &str) -> String {
        let mut queries = self.queries().into_iter();
        let query = queries.find(|query| (query.panel, query.legend) == (panel, legend));
        query.expect("a query with that panel and legend").text
    }

    /// For each variable, a query with a series for each of its choices.
    pub fn choices(&self) -> Vec<String> {
        let as_query = |variable: &Value| {
            let inner = text(&variable["query"]).strip_prefix("label_values(")?;
            let (selector, label) = inner.strip_suffix(')')?.rsplit_once(", ")?;
            Some(format!("count by ({label}) ({selector})"))
        };
        let queries = self.variables().map(as_query);
        queries.map(|it| it.expect("label_values")).collect()
    }

    fn panels(&self) -> &[Value] {
        list(&self.0["panels"])
    }

    fn variables(&self) -> impl Iterator<Item = &Value> {
        let all = list(&self.0["templating"]["list"]).iter();
        all.filter(|variable| variable["type"] == "query")
    }
}

#[test]
fn panels_fill_the_grid_and_use_the_chosen_data_source() {
    let dashboard = Dashboard::load();
    let (mut ids, mut cells, mut bottom) = (HashSet::new(), HashSet::new(), 0);
    for panel in dashboard.panels() {
        let title = text(&panel["title"]);
        assert!(ids.insert(panel["id"].as_u64()), "{title} repeats an id");
        if panel["type"] != "row" {
            assert_eq!(panel["datasource"]["uid"], "${datasource}", "{title}");
        }
        let place = |name| panel["gridPos"][name].as_u64().expect("a place");
        let [x, y, width, height] = ["x", "y", "w", "h"].map(place);
        assert!(x + width <= 24, "{title} is off the grid");
        for cell in (x..x + width).flat_map(|x| (y..y + height).map(move |y| (x, y))) {
            assert!(cells.insert(cell), "{title} overlaps another panel");
        }
        bottom = bottom.max(y + height);
    }
    assert_eq!(cells.len() as u64, 24 * bottom, "the grid has a gap");
}

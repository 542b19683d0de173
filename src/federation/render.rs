//! Writing a whole federation file.

use toml_edit::{ArrayOfTables, DocumentMut, Item, Table, value};

use super::edit::set_membership;
use super::{Authority, Federation, ServerEntry, read_capped};
use crate::text;

const HEADING: &str = "\
# Every party holds a copy of this file. Only url, ca and allow_plain_http may differ.
# Change the roster with `veilsum federation`, which keeps this file up to date.
";

impl Federation {
    /// The text of a file for this federation. It names no other file, so that it can be sent.
    pub(crate) fn to_toml(&self) -> String {
        let mut root = DocumentMut::new();
        root["format"] = value(i64::from(self.format()));
        root["id"] = value(&*self.id);
        if self.allow_plain_http {
            root["allow_plain_http"] = value(true);
        }
        let colluding = self.scheme.colluding_text();
        root["scheme"] = Item::Table(Table::from_iter([
            ("stragglers", value(self.scheme.stragglers() as i64)),
            ("colluding_servers", colluding.parse::<i64>().map_or(value(&colluding), value)),
            ("group_size", value(self.scheme.group_size() as i64)),
        ]));
        root["servers"] =
            Item::ArrayOfTables(ArrayOfTables::from_iter(self.servers.iter().map(entry)));
        set_membership(&mut root, None, &self.membership());
        format!("{HEADING}{root}")
    }
}

impl Authority {
    /// Its certificates, and nothing else that its file may hold, such as a private key.
    pub(crate) fn certificates(&self) -> std::io::Result<String> {
        const BEGIN: &str = "-----BEGIN CERTIFICATE-----";
        const END: &str = "-----END CERTIFICATE-----";
        let pem = match self {
            Self::Pem(pem) => pem.clone(),
            Self::File(path) => {
                let bytes = read_capped(path, 1 << 20)?;
                text::decode_settings(&bytes).map_err(std::io::Error::other)?.into_owned()
            }
        };
        let bodies = pem.split(BEGIN).skip(1).filter_map(|rest| Some(rest.split_once(END)?.0));
        let all: String =
            bodies.map(|body| format!("{BEGIN}{}{END}\n", body.replace('\r', ""))).collect();
        if all.is_empty() {
            Err(std::io::Error::other("it holds no PEM certificate"))
        } else {
            Ok(all)
        }
    }
}

fn entry(server: &ServerEntry) -> Table {
    let url = server.url.as_str().trim_end_matches('/');
    let mut table = Table::from_iter([("name", value(&*server.name)), ("url", value(url))]);
    // A server need not have the files of the others' certificates.
    if let Some(Ok(pem)) = server.ca.as_ref().map(Authority::certificates) {
        table["ca"] = value(pem);
    }
    table
}

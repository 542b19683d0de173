//! A spec's canonical text, against that of a tree with sorted keys, which is how releases made it.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use serde_json::Value;

use crate::messages::canonical::Members;
use crate::messages::spec::RoundSpec;

/// Escapes sort otherwise than what they stand for, and several of these are one key.
const STRINGS: &[&str] = &[
    r#""""#,
    r#""a""#,
    r#""\u0061""#,
    r#""a ""#,
    r#""a,""#,
    r#""A""#,
    r#""\"""#,
    r#""\n""#,
    r#""\/""#,
    r#""\u0000\u007f""#,
    r#""é""#,
    r#""\uffff""#,
    r#""\ud83d\ude00""#,
];
const LITERALS: &[&str] =
    &["null", "true", "-0", "1.0", "1.50", "1E15", "1e16", "1e-400", "18446744073709551616"];

fn object(values: impl Strategy<Value = String>) -> impl Strategy<Value = String> {
    let member = (select(STRINGS), values).prop_map(|(key, value)| format!("{key} : {value}"));
    vec(member, 0..6).prop_map(|members| format!("{{ {} }}", members.join(",\n")))
}

fn value() -> impl Strategy<Value = String> {
    let scalar = prop_oneof![
        select([STRINGS, LITERALS].concat()).prop_map(str::to_owned),
        any::<u64>().prop_map(|number| number.to_string()),
        any::<i64>().prop_map(|number| number.to_string()),
        (any::<i64>(), -340..280).prop_map(|(digits, power)| format!("{digits}e{power}")),
    ];
    scalar.prop_recursive(4, 40, 5, |inner| {
        let array = vec(inner.clone(), 0..4).prop_map(|items| format!("[{}]", items.join(" , ")));
        prop_oneof![array, object(inner)]
    })
}

proptest! {
    #![proptest_config(super::seeded(500))]

    #[test]
    fn a_spec_has_the_text_of_its_sorted_tree(details in object(value())) {
        let text = format!(
            r#"{{"range": {{"shard_length": 1, "part_length": 2}}, "shard_length": 3, "protocol": 2,
                "details": {details}, "field": "m31", "clients": ["b", "a"], "min_clients": 2}}"#
        );
        let mut tree: Value = serde_json::from_str(&text)?;
        tree.sort_all_objects();
        let spec: RoundSpec = serde_json::from_str(&text)?;
        let members = Members::of(spec.details.as_str()).unwrap();
        for (key, value) in tree["details"].as_object().unwrap() {
            prop_assert_eq!(members.get(key), Some(&*value.to_string()));
        }
        if members.keys().next().is_none() {
            tree.as_object_mut().unwrap().remove("details");
        }
        prop_assert_eq!(spec.canonical(), tree.to_string());
        prop_assert_eq!(&serde_json::from_str::<RoundSpec>(&spec.canonical())?, &spec);
    }
}

#[test]
fn details_are_an_object() {
    for details in ["null", "[]", "1", r#""{}""#, r#"{"a": 1e999}"#, r#"{"a": "\ud800"}"#] {
        let text =
            format!(r#"{{"field":"m31","clients":[],"shard_length":1,"details":{details}}}"#);
        assert!(serde_json::from_str::<RoundSpec>(&text).is_err(), "{details}");
    }
}

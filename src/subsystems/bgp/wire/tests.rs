use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use proptest::sample::select;

use super::*;
use crate::support::property;

const INTERNAL: Negotiated = Negotiated { has_four_byte_asns: true, is_internal: true, is_confederate: false };
const OLD_EXTERNAL: Negotiated = Negotiated { has_four_byte_asns: false, is_internal: false, is_confederate: false };
const NEXT_HOP: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 1);
const ORIGIN_AND_PATH: [u8; 7] = [0x40, 1, 1, 2, 0x40, 2, 0];

/// MP_REACH_NLRI for 2001:db8::/32.
fn reach() -> Vec<u8> {
    [&[0x80, 14, 26, 0, 2, 1, 16][..], &NEXT_HOP.octets(), &[0, 32, 0x20, 1, 0x0d, 0xb8]].concat()
}

fn update_with(list: &[&[u8]], negotiated: Negotiated) -> Result<Update, Notification> {
    let list = list.concat();
    Update::decode(&[&[0, 0][..], &(list.len() as u16).to_be_bytes(), &list].concat(), negotiated)
}

fn updates_in(mut bytes: &[u8], negotiated: Negotiated) -> Vec<Update> {
    std::iter::from_fn(|| {
        let (Message::Update(update), length) = decode(bytes, negotiated).unwrap()? else { panic!("not an UPDATE") };
        bytes = &bytes[length..];
        Some(update)
    })
    .collect()
}

#[test]
fn each_kind_of_damage_costs_what_rfc_7606_says() {
    let cost = |list: &[&[u8]]| match update_with(list, INTERNAL) {
        Ok(update) if update.announced.len() != 1 => "lost the route".to_owned(),
        Ok(Update { attributes: None, .. }) => "withdraw".to_owned(),
        Ok(_) => "keep".to_owned(),
        Err(notification) => format!("reset {}/{}", notification.code, notification.subcode),
    };
    let extras: [(&str, &[u8], &str); 16] = [
        ("nothing", &[], "keep"),
        ("a short MED", &[0x80, 4, 3, 0, 0, 0], "withdraw"),
        ("a long LOCAL_PREF", &[0x40, 5, 5, 0, 0, 0, 0, 0], "withdraw"),
        ("an optional LOCAL_PREF", &[0xc0, 5, 4, 0, 0, 0, 0], "withdraw"),
        ("ATOMIC_AGGREGATE with a value", &[0x40, 6, 1, 0], "keep"),
        ("a short AGGREGATOR", &[0xc0, 7, 2, 0, 0], "keep"),
        ("no communities", &[0xc0, 8, 0], "withdraw"),
        ("a short ORIGINATOR_ID", &[0x80, 9, 2, 0, 0], "withdraw"),
        ("a ragged CLUSTER_LIST", &[0x80, 10, 5, 0, 0, 0, 0, 0], "withdraw"),
        ("a short extended community", &[0xc0, 16, 4, 0, 0, 0, 0], "withdraw"),
        ("a second, bad ORIGIN", &[0x40, 1, 1, 9], "keep"),
        ("an attribute that overruns the list", &[0xc0, 8, 9, 0], "withdraw"),
        ("half a header", &[0xc0], "withdraw"),
        ("an unknown optional attribute", &[0xc0, 200, 1, 0], "keep"),
        ("an unknown well-known attribute", &[0x40, 200, 0], "reset 3/2"),
        ("a second MP_REACH_NLRI", &reach(), "reset 3/1"),
    ];
    for (what, extra, expected) in extras {
        assert_eq!(cost(&[&reach(), &ORIGIN_AND_PATH, extra]), expected, "{what}");
    }
    let instead: [(&str, &[u8]); 5] = [
        ("no ORIGIN", &[0x40, 2, 0]),
        ("no AS_PATH", &[0x40, 1, 1, 0]),
        ("an undefined ORIGIN", &[0x40, 1, 1, 3, 0x40, 2, 0]),
        ("an empty segment", &[0x40, 1, 1, 0, 0x40, 2, 2, 2, 0]),
        ("AS 0", &[0x40, 1, 1, 0, 0x40, 2, 6, 2, 1, 0, 0, 0, 0]),
    ];
    instead.into_iter().for_each(|(what, list)| assert_eq!(cost(&[&reach(), list]), "withdraw", "{what}"));
    assert_eq!(cost(&[&[0x80, 15, 4, 0, 2, 1, 129]]), "reset 3/9", "a prefix that is too long");
    assert_eq!(cost(&[&[0xc0, 8, 200], &reach()]), "reset 3/1", "damage that hides the routes");
}

#[test]
fn ipv4_routes_with_no_good_next_hop_count_as_withdrawn() {
    for (next_hop, is_kept) in [
        (&[0x40, 3, 4, 192, 0, 2, 1][..], true),
        (&[0x40, 3, 3, 192, 0, 2], false),
        (&[], false),
        (&[0x40, 3, 9], false),
    ] {
        let list = [&ORIGIN_AND_PATH, next_hop].concat();
        let update =
            Update::decode(&[&[0, 0, 0, list.len() as u8][..], &list, &[24, 198, 51, 100]].concat(), INTERNAL).unwrap();
        assert_eq!(
            (update.announced[0].1[0].to_string(), update.attributes.is_some()),
            ("198.51.100.0/24".to_owned(), is_kept)
        );
    }
}

#[test]
fn another_as_cannot_set_preferences() {
    let list: [&[u8]; 3] = [&reach(), &ORIGIN_AND_PATH, &[0x40, 5, 4, 0, 0, 0, 9, 0x80, 9, 1, 0]];
    let attributes = update_with(&list, OLD_EXTERNAL).unwrap().attributes.unwrap();
    assert_eq!((attributes.local_preference, attributes.originator), (None, None));
}

#[test]
fn only_transitive_unknown_attributes_are_passed_on_and_marked_partial() {
    let list: [&[u8]; 3] = [&reach(), &ORIGIN_AND_PATH, &[0xc0, 200, 1, 7, 0x80, 201, 1, 8]];
    assert_eq!(update_with(&list, INTERNAL).unwrap().attributes.unwrap().opaque, [(200, 0xe0, vec![7])]);
}

#[test]
fn what_an_old_speaker_prepended_is_merged_with_the_four_byte_path() {
    // AS_PATH 64500 23456, and AS4_PATH 65536.
    let paths = [0x40, 1, 1, 0, 0x40, 2, 6, 2, 2, 0xfb, 0xf4, 0x5b, 0xa0, 0xc0, 17, 6, 2, 1, 0, 1, 0, 0];
    let path = update_with(&[&reach(), &paths], OLD_EXTERNAL).unwrap().attributes.unwrap().as_path;
    assert_eq!((path.length(), path.neighbor()), (2, Some(64500)));
    assert!(path.to_string() == "64500 65536");
}

prop_compose! {
    fn any_attributes()(
        origin in 0..3_u8,
        (med, local_preference) in any::<(Option<u32>, u32)>(),
        communities in vec(any::<u32>(), 0..100),
        originator in any::<Option<Ipv4Addr>>(),
        cluster_list in vec(any::<Ipv4Addr>(), 0..3),
        aggregator in option::of((1_u32.., any::<Ipv4Addr>())),
        asns in vec(1..140_000_u32, 0..300),
    ) -> Attributes {
        let local_preference = Some(local_preference);
        let mut attributes =
            Attributes { origin, med, local_preference, communities, originator, cluster_list, aggregator, ..Attributes::default() };
        for asn in asns {
            attributes.as_path.prepend(asn);
        }
        attributes
    }
}

#[test]
fn what_is_written_reads_back_in_messages_of_legal_size() {
    let ways = vec![
        (Family::Ipv6, NEXT_HOP.into()),
        (Family::Ipv4, NEXT_HOP.into()),
        (Family::Ipv4, IpAddr::from([192, 0, 2, 1])),
    ];
    let cases = (any::<bool>(), any_attributes(), select(ways), vec((any::<u128>(), 0..=128_u8), 1..1500));
    property::check(200, cases, |(has_four_byte_asns, attributes, (family, next_hop), prefixes)| {
        let negotiated = Negotiated { has_four_byte_asns, ..INTERNAL };
        let prefixes = Vec::from_iter(prefixes.into_iter().map(|(bits, length)| match family {
            Family::Ipv4 => IpNet::new_assert((bits as u32).to_be_bytes().into(), length / 4).trunc(),
            Family::Ipv6 => IpNet::new_assert(bits.to_be_bytes().into(), length).trunc(),
        }));
        let mut bytes = Vec::new();
        let mut writer = UpdateWriter::new(&mut bytes, negotiated);
        prefixes.iter().for_each(|prefix| assert!(writer.announce(*prefix, next_hop, &attributes)));
        prefixes.iter().for_each(|prefix| writer.withdraw(*prefix));
        writer.finish([family]);

        let updates = updates_in(&bytes, negotiated);
        assert_eq!(
            updates
                .iter()
                .flat_map(|update| &update.announced)
                .flat_map(|(_, listed)| listed.clone())
                .collect::<Vec<_>>(),
            prefixes
        );
        assert_eq!(updates.iter().flat_map(|update| update.withdrawn.clone()).collect::<Vec<_>>(), prefixes);
        assert_eq!((updates[0].attributes.as_ref(), updates[0].announced[0].0), (Some(&attributes), next_hop));
        assert_eq!(updates.iter().position(|update| update.end_of_rib == Some(family)), Some(updates.len() - 1));
    });
}

#[test]
fn a_route_too_long_for_any_message_is_not_written() {
    let (mut bytes, attributes) = (Vec::new(), Attributes { communities: vec![1; 1020], ..Attributes::default() });
    let mut writer = UpdateWriter::new(&mut bytes, INTERNAL);
    assert!(!writer.announce(IpNet::default(), NEXT_HOP.into(), &attributes));
    writer.finish(None);
    assert!(bytes.is_empty());
}

#[test]
fn an_open_reads_back_once_it_is_whole_and_bad_ones_are_named() {
    let open = Open {
        asn: 4_200_000_000,
        hold_seconds: 9,
        router_id: [192, 0, 2, 1].into(),
        families: [true; 2],
        has_extended_next_hop: true,
        has_route_refresh: true,
        has_four_byte_asns: true,
        graceful_restart: Some(GracefulRestart {
            is_restarting: true,
            seconds: 120,
            kept_forwarding: [None, Some(true)],
        }),
    };
    let mut bytes = Vec::new();
    open.write(&mut bytes);
    (0..bytes.len()).for_each(|length| assert_eq!(decode(&bytes[..length], INTERNAL), Ok(None)));
    assert_eq!(decode(&bytes, INTERNAL), Ok(Some((Message::Open(open), bytes.len()))));

    // The marker, length, type, version, hold time, length of the parameters, and the first one's type.
    let error = [
        (0, 0, (1, 1)),
        (17, 20, (1, 2)),
        (18, 9, (1, 3)),
        (19, 3, (2, 1)),
        (23, 2, (2, 6)),
        (28, 3, (2, 0)),
        (29, 1, (2, 4)),
    ];
    for (at, value, expected) in error {
        let mut bytes = bytes.clone();
        bytes[at] = value;
        let refusal = decode(&bytes, INTERNAL).unwrap_err();
        assert_eq!((refusal.code, refusal.subcode), expected, "byte {at}");
    }
}

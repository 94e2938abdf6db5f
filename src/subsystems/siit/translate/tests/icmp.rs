use super::*;

/// An error from the client about a packet that the server sent, and that error as the server must get it.
fn towards_ipv6(kind: [u8; 2], rest: u32) -> Vec<u8> {
    Packet::icmp(CLIENT, SERVER, kind, rest, &Packet::udp(SERVER, CLIENT, 40).bytes()).bytes()
}

fn at_server(kind: [u8; 2], rest: u32) -> Vec<u8> {
    Packet::icmp(CLIENT_6, SERVER_6, kind, rest, &Packet::udp(SERVER_6, CLIENT_6, 40).bytes()).sent_on().bytes()
}

fn towards_ipv4(kind: [u8; 2], rest: u32) -> Vec<u8> {
    Packet::icmp(SERVER_6, CLIENT_6, kind, rest, &Packet::udp(CLIENT_6, SERVER_6, 40).bytes()).bytes()
}

fn at_client(kind: [u8; 2], rest: u32) -> Vec<u8> {
    Packet::icmp(SERVER, CLIENT, kind, rest, &Packet::udp(CLIENT, SERVER, 40).bytes()).sent_on().bytes()
}

impl Lab {
    #[track_caller]
    fn assert_becomes(&mut self, packet: &[u8], expected: Option<Vec<u8>>) {
        match expected {
            Some(expected) => assert_eq!(self.one(packet), expected),
            None => assert_eq!(self.drops(packet, Dropped::UnsupportedIcmp), None),
        }
    }
}

/// Every type, with every code that means anything and some that do not.
fn every_type_and_code() -> impl Iterator<Item = [u8; 2]> {
    (0..=255).flat_map(|kind| (0..18).chain([255]).map(move |code| [kind, code]))
}

#[test]
fn every_icmpv4_type_and_code() {
    let mut lab = Lab::new();
    let unreachable = "1/0 1/0 4/1 1/4 2/0 1/0 1/0 1/0 1/0 1/1 1/1 1/0 1/0 1/1 drop 1/1";
    for [kind, code] in every_type_and_code().filter(|[kind, _]| ![0, 8].contains(kind)) {
        let listed = unreachable.split(' ').nth(code.into()).and_then(|entry| entry.split_once('/'));
        let expected = match (kind, code) {
            (3, _) => listed.map(|(kind, code)| [kind, code].map(|number| number.parse().unwrap())),
            (11, _) => Some([3, code]),
            (12, 0 | 2) => Some([4, 0]),
            _ => None,
        };
        let rest = |new_kind: [u8; 2]| {
            [([4, 1], 6), ([2, 0], 1280)].into_iter().find(|(known, _)| *known == new_kind).map_or(0, |(_, rest)| rest)
        };
        lab.assert_becomes(
            &towards_ipv6([kind, code], 0),
            expected.map(|new_kind| at_server(new_kind, rest(new_kind))),
        );
    }
}

#[test]
fn every_icmpv6_type_and_code() {
    let mut lab = Lab::new();
    for [kind, code] in every_type_and_code().filter(|[kind, _]| ![2, 128, 129].contains(kind)) {
        let expected = match (kind, code) {
            (1, 0..=4) => Some([3, [1, 10, 1, 1, 3][usize::from(code)]]),
            (3, _) => Some([11, code]),
            (4, 0) => Some([12, 0]),
            (4, 1) => Some([3, 2]),
            _ => None,
        };
        lab.assert_becomes(&towards_ipv4([kind, code], 0), expected.map(|new_kind| at_client(new_kind, 0)));
    }
}

/// Figures 3 and 6, as the new pointer for each byte of the old header.
#[test]
fn every_pointer() {
    let mut lab = Lab::new();
    let table =
        |text: &str, pointer: u32| text.split(' ').nth(pointer as usize).and_then(|entry| entry.parse::<u32>().ok());
    let from_ipv6 = format!("0 1 - - 2 2 9 8 {}{}", "12 ".repeat(16), "16 ".repeat(16));
    for pointer in 0..=255 {
        let expected = table("0 1 4 4 - - - - 7 6 - - 8 8 8 8 24 24 24 24", pointer);
        lab.assert_becomes(&towards_ipv6([12, 0], pointer << 24), expected.map(|pointer| at_server([4, 0], pointer)));
        lab.assert_becomes(
            &towards_ipv4([4, 0], pointer),
            table(&from_ipv6, pointer).map(|pointer| at_client([12, 0], pointer << 24)),
        );
    }
}

#[test]
fn mtus_allow_for_the_headers() {
    let mut lab = Lab::new();
    for (ipv4, ipv6) in [(1400, 1420), (1260, 1280), (576, 1280)] {
        assert_eq!(lab.one(&towards_ipv6([3, 4], ipv4)), at_server([2, 0], ipv6));
    }
    for (ipv6, ipv4) in [(1500, 1480), (1280, 1260), (100_000, 65535), (0, 68)] {
        assert_eq!(lab.one(&towards_ipv4([2, 0], ipv6)), at_client([3, 4], ipv4));
    }
    let fragment = Packet::udp(CLIENT_6, SERVER_6, 2000).piece(0..1448, 9).bytes();
    assert_eq!(
        lab.one(&Packet::icmp(SERVER_6, CLIENT_6, [2, 0], 1400, &fragment[..100]).bytes())[26..28],
        1372u16.to_be_bytes()
    );

    // A router from before RFC 1191 reports no MTU, so it is guessed from the size of the packet.
    for (sent, plateau) in [(1500, 1492u32), (1492, 1280), (9000, 8166)] {
        let error = Packet::icmp(CLIENT, SERVER, [3, 4], 0, &Packet::udp(SERVER, CLIENT, sent - 20).bytes()[..28]);
        assert_eq!(lab.one(&error.bytes())[44..48], plateau.to_be_bytes());
    }
}

#[test]
fn mtus_are_lowered_to_the_nodes_own_links() {
    let mut lab = Lab::new();
    for (links, for_ipv6, for_ipv4) in
        [([1500, 1500], 1420, 1380), ([1300, 1500], 1320, 1300), ([1500, 1350], 1350, 1330)]
    {
        lab.links = links.map(Some);
        assert_eq!(lab.one(&towards_ipv6([3, 4], 1400)), at_server([2, 0], for_ipv6));
        assert_eq!(lab.one(&towards_ipv4([2, 0], 1400)), at_client([3, 4], for_ipv4));
    }
}

#[test]
fn echoes_cross_on_their_own_and_inside_errors() {
    let mut lab = Lab::new();
    for (ipv4_kind, ipv6_kind) in [(8, 128), (0, 129)] {
        let (ipv4, ipv6) = (
            Packet::icmp(CLIENT, SERVER, [ipv4_kind, 0], 7, b"odd"),
            Packet::icmp(CLIENT_6, SERVER_6, [ipv6_kind, 0], 7, b"odd"),
        );
        assert_eq!(lab.one(&ipv4.bytes()), ipv6.clone().sent_on().bytes());
        let expired = Packet::icmp(SERVER_6, CLIENT_6, [3, 0], 0, &ipv6.bytes());
        assert_eq!(
            lab.one(&expired.bytes()),
            Packet::icmp(SERVER, CLIENT, [11, 0], 0, &ipv4.bytes()).sent_on().bytes()
        );
    }
}

#[test]
fn a_fragmented_echo_crosses_in_either_order() {
    let mut lab = Lab::new();
    let (ipv6, ipv4) = (
        Packet::icmp(SERVER_6, CLIENT_6, [129, 0], 7, &[5; 2000]),
        Packet::icmp(SERVER, CLIENT, [0, 0], 7, &[5; 2000]).sent_on(),
    );
    for order in [[0..1232, 1232..2008], [1232..2008, 0..1232]] {
        let mut output: Vec<_> = order.into_iter().flat_map(|range| lab.send(&ipv6.piece(range, 3).bytes())).collect();
        output.sort_by_key(|packet| std::cmp::Reverse(packet.len()));
        assert_eq!(output, [0..1232, 1232..2008].map(|range| ipv4.piece(range, 3).bytes()));
    }
    (0..300).for_each(|identification| assert!(lab.send(&ipv6.piece(0..1232, identification).bytes()).is_empty()));
    assert_eq!(lab.engine.counters.drops[&Dropped::FragmentedIcmp], 300 - 256, "only so many wait");
}

/// RFC 6791.
#[test]
fn a_router_with_no_ipv4_form_speaks_as_the_icmp_source() {
    let quoted = Packet::udp(CLIENT_6, SERVER_6, 40).bytes();
    let error = Packet::icmp("2001:db8:1::2", CLIENT_6, [3, 0], 0, &quoted).bytes();
    assert_eq!(Lab::new().one(&error)[12..16], [192, 0, 2, 254]);
    assert_eq!(Lab::with(serde_json::json!({"prefix": "2001:db8:64::/96"})).one(&error)[12..16], [192, 0, 0, 8]);

    let from_nowhere = Packet::icmp("0.0.0.0", SERVER, [11, 0], 0, &Packet::udp(SERVER, CLIENT, 40).bytes());
    assert_eq!(Lab::new().one(&from_nowhere.bytes())[8..24], octets("2001:db8:64::"));
}

#[test]
fn a_quote_keeps_its_length_field_and_is_cut_to_fit() {
    let mut lab = Lab::new();
    let tcp =
        |source, destination| Packet { flags: 0x4000, ..Packet::new(source, destination, 6, vec![9; 1400]) }.bytes();
    for (quoted, translated) in [(28, 48), (1400, 1232)] {
        let error = Packet::icmp(CLIENT, SERVER, [11, 0], 0, &tcp(SERVER, CLIENT)[..quoted]);
        assert_eq!(
            lab.one(&error.bytes()),
            Packet::icmp(CLIENT_6, SERVER_6, [3, 0], 0, &tcp(SERVER_6, CLIENT_6)[..translated]).sent_on().bytes()
        );
    }
    let error = Packet::icmp(SERVER_6, CLIENT_6, [3, 0], 0, &tcp(CLIENT_6, SERVER_6)[..1232]);
    assert_eq!(
        lab.one(&error.bytes()),
        Packet::icmp(SERVER, CLIENT, [11, 0], 0, &tcp(CLIENT, SERVER)[..548]).sent_on().bytes()
    );
}

/// RFC 4884, with an MPLS label stack as routers send it.
#[test]
fn extensions_follow_the_quote_at_its_new_length() {
    let mut lab = Lab::new();
    let extension = [0x20, 0, 0xaa, 0xbb, 0, 8, 1, 1, 0, 6, 0x41, 1];
    let body = |packet: Packet, length: usize| {
        let mut quoted = packet.bytes();
        quoted.resize(length, 0);
        [quoted, extension.to_vec()].concat()
    };
    // A short packet is padded to 128 bytes, a whole one to the next unit, and a cut one loses the odd bytes.
    for (sent, ipv4, ipv6) in [(40, 128, 128), (130, 152, 176), (1000, 128, 144)] {
        let error = Packet::icmp(
            CLIENT,
            SERVER,
            [11, 0],
            (ipv4 / 4) << 16,
            &body(Packet::udp(SERVER, CLIENT, sent), ipv4 as usize),
        );
        let expected = Packet::icmp(
            CLIENT_6,
            SERVER_6,
            [3, 0],
            (ipv6 / 8) << 24,
            &body(Packet::udp(SERVER_6, CLIENT_6, sent), ipv6 as usize),
        );
        assert_eq!(lab.one(&error.bytes()), expected.sent_on().bytes(), "{sent}");
    }
    let error =
        Packet::icmp(SERVER_6, CLIENT_6, [3, 0], (1200 / 8) << 24, &body(Packet::udp(CLIENT_6, SERVER_6, 1200), 1200));
    let expected =
        Packet::icmp(SERVER, CLIENT, [11, 0], (536 / 4) << 16, &body(Packet::udp(CLIENT, SERVER, 1200), 536));
    assert_eq!(lab.one(&error.bytes()), expected.sent_on().bytes());

    // "Packet too big" has no length field, so there the extension must go.
    let error = Packet::icmp(CLIENT, SERVER, [3, 4], 32 << 16 | 1400, &body(Packet::udp(SERVER, CLIENT, 40), 128));
    assert_eq!(lab.one(&error.bytes()), at_server([2, 0], 1420));
}

#[test]
fn broken_errors_are_dropped_and_never_answered() {
    let mut lab = Lab::new();
    let about = |quoted: &[u8]| Packet::icmp(SERVER_6, CLIENT_6, [1, 4], 0, quoted).bytes();
    let mut damaged = towards_ipv6([3, 3], 0);
    damaged[50] ^= 1;
    for (packet, why) in [
        (damaged, Dropped::BadChecksum),
        (about(&at_server([1, 4], 0)), Dropped::UnsupportedIcmp),
        (about(&Packet::udp(CLIENT_6, "2001:db8:99::1", 8).bytes()), Dropped::UntranslatableQuote),
        (about(&Packet::udp(CLIENT, SERVER, 40).bytes()), Dropped::Malformed),
        (about(&[0x60; 39]), Dropped::Malformed),
    ] {
        assert_eq!(lab.drops(&packet, why), None);
    }
}

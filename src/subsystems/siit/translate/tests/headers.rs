use super::*;

const DONT_FRAGMENT: u16 = 0x4000;

#[test]
fn every_transport_crosses_with_its_class_and_a_right_checksum() {
    let mut lab = Lab::new();
    // TCP, UDP, DCCP and UDP-Lite cover the addresses. GRE, ESP and SCTP do not.
    for protocol in [6, 17, 33, 136, 47, 50, 132] {
        let packet = |source, destination| Packet {
            class: 0xb9,
            ..Packet::new(source, destination, protocol, (1..=33).collect())
        };
        assert_eq!(
            lab.one(&packet(CLIENT, SERVER).bytes()),
            packet(CLIENT_6, SERVER_6).sent_on().bytes(),
            "{protocol}"
        );
        assert_eq!(
            lab.one(&packet(SERVER_6, CLIENT_6).bytes()),
            packet(SERVER, CLIENT).sent_on().bytes(),
            "{protocol}"
        );
    }
}

#[test]
fn what_is_no_transport_does_not_cross() {
    let mut lab = Lab::new();
    for protocol in [0, 2, 43, 44, 58, 60] {
        assert_eq!(
            lab.drops(&Packet::new(CLIENT, SERVER, protocol, vec![0; 16]).bytes(), Dropped::UnsupportedProtocol),
            None
        );
    }
    lab.drops(&Packet::new(SERVER_6, CLIENT_6, 1, vec![0; 16]).bytes(), Dropped::UnsupportedProtocol);
}

#[test]
fn ipv4_may_be_fragmented_up_to_1260_bytes() {
    let mut lab = Lab::new();
    for (length, flags) in [(1240, 0), (1241, DONT_FRAGMENT)] {
        assert_eq!(
            lab.one(&Packet::udp(SERVER_6, CLIENT_6, length).bytes()),
            Packet { flags, ..Packet::udp(SERVER, CLIENT, length).sent_on() }.bytes()
        );
    }
}

#[test]
fn ipv4_that_allows_it_is_cut_to_the_lowest_ipv6_mtu() {
    let mut lab = Lab::new();
    let sent = |length, flags| Packet { identification: 0xabcd, flags, ..Packet::udp(CLIENT, SERVER, length) }.bytes();
    let arrived = |length| Packet::udp(CLIENT_6, SERVER_6, length).sent_on();
    assert_eq!(lab.one(&sent(1240, 0)), arrived(1240).bytes());
    assert_eq!(lab.one(&sent(2000, DONT_FRAGMENT)), arrived(2000).bytes());
    assert_eq!(lab.send(&sent(1241, 0)), [0..1232, 1232..1241].map(|range| arrived(1241).piece(range, 0xabcd).bytes()));
    lab.config.lowest_ipv6_mtu = 1500;
    assert_eq!(lab.send(&sent(2896, 0)), [0..1448, 1448..2896].map(|range| arrived(2896).piece(range, 0xabcd).bytes()));
}

#[test]
fn fragments_cross_one_by_one_in_both_directions() {
    let mut lab = Lab::new();
    let (request, arrived) = (Packet::udp(CLIENT, SERVER, 3000), Packet::udp(CLIENT_6, SERVER_6, 3000).sent_on());
    assert_eq!(lab.one(&request.piece(2960..3000, 7).bytes()), arrived.piece(2960..3000, 7).bytes());
    assert_eq!(
        lab.send(&request.piece(0..1480, 7).bytes()),
        [0..1232, 1232..1480].map(|range| arrived.piece(range, 7).bytes())
    );

    let (answer, returned) = (Packet::udp(SERVER_6, CLIENT_6, 2000), Packet::udp(SERVER, CLIENT, 2000).sent_on());
    for range in [0..1448, 1448..2000, 0..2000] {
        assert_eq!(lab.one(&answer.piece(range.clone(), 0x1234_5678).bytes()), returned.piece(range, 0x5678).bytes());
    }
}

#[test]
fn fragments_that_cannot_be_put_right_are_dropped() {
    let mut lab = Lab::new();
    lab.drops(&Packet::new(CLIENT, SERVER, 6, vec![0; 40]).piece(0..8, 1).bytes(), Dropped::Malformed);
    lab.drops(&Packet::udp(SERVER_6, CLIENT_6, 65535).piece(65480..65535, 1).bytes(), Dropped::TooLong);
    for extension in [0, 43, 44, 51, 60] {
        lab.drops(
            &Packet::new(SERVER_6, CLIENT_6, extension, vec![0; 32]).piece(0..16, 1).bytes(),
            Dropped::HeaderInFragment,
        );
    }
}

#[test]
fn ipv4_options_are_ignored_except_an_unfinished_source_route() {
    let mut lab = Lab::new();
    let with = |options: &[u8]| Packet { options: (0, options.to_vec()), ..Packet::udp(CLIENT, SERVER, 20) }.bytes();
    for harmless in [[7, 7, 4, 0, 0, 0, 0, 0], [1, 131, 7, 8, 198, 51, 100, 1], [0, 131, 7, 4, 198, 51, 100, 1]] {
        assert_eq!(lab.one(&with(&harmless)), Packet::udp(CLIENT_6, SERVER_6, 20).sent_on().bytes());
    }
    for kind in [131, 137] {
        let routed = with(&[1, kind, 7, 4, 198, 51, 100, 1]);
        let error = Packet { ttl: 64, ..Packet::icmp("192.0.2.254", CLIENT, [3, 5], 0, &routed) };
        assert_eq!(lab.drops(&routed, Dropped::SourceRoute), Some(error.bytes()));
    }
}

#[test]
fn ipv6_extension_headers_are_skipped_except_an_unfinished_route() {
    let mut lab = Lab::new();
    let chain = |segments_left| {
        [[60, 0, 1, 4, 0, 0, 0, 0], [43, 0, 1, 4, 0, 0, 0, 0], [17, 0, 4, segments_left, 0, 0, 0, 0]].concat()
    };
    let with =
        |segments_left| Packet { options: (0, chain(segments_left)), ..Packet::udp(SERVER_6, CLIENT_6, 20) }.bytes();
    assert_eq!(lab.one(&with(0)), Packet::udp(SERVER, CLIENT, 20).sent_on().bytes());
    let error = Packet { ttl: 64, ..Packet::icmp("2001:db8:64::c000:2fe", SERVER_6, [4, 0], 40 + 16 + 3, &with(1)) };
    assert_eq!(lab.drops(&with(1), Dropped::SourceRoute), Some(error.bytes()));
}

#[test]
fn udp_with_no_checksum_gets_one_or_is_dropped() {
    let mut lab = Lab::new();
    let unchecked = |source, destination| {
        let mut packet = Packet::udp(source, destination, 100);
        packet.payload[6..8].fill(0);
        packet
    };
    assert_eq!(lab.one(&unchecked(CLIENT, SERVER).bytes()), Packet::udp(CLIENT_6, SERVER_6, 100).sent_on().bytes());
    assert_eq!(lab.one(&unchecked(SERVER_6, CLIENT_6).bytes()), unchecked(SERVER, CLIENT).sent_on().bytes());
    lab.drops(&unchecked(CLIENT, SERVER).piece(0..48, 1).bytes(), Dropped::ZeroUdpChecksum);
    lab.config.drop_zero_udp_checksum = true;
    assert_eq!(lab.drops(&unchecked(CLIENT, SERVER).bytes(), Dropped::ZeroUdpChecksum).unwrap()[20..22], [3, 13]);
}

#[test]
fn a_udp_checksum_that_comes_out_as_zero_is_sent_as_ones() {
    let mut payload = Packet::udp(CLIENT_6, SERVER_6, 10).payload;
    payload[8..10].fill(0);
    let balance = Packet::new(CLIENT_6, SERVER_6, 17, payload.clone()).payload;
    payload[8..10].copy_from_slice(&balance[6..8]);
    assert_eq!(Lab::new().one(&Packet::new(CLIENT, SERVER, 17, payload).bytes())[46..48], [0xff, 0xff]);
}

#[test]
fn an_untranslatable_sender_is_told_so_at_a_limited_rate() {
    let mut lab = Lab::new();
    let stranger = Packet::udp("2001:db8:200::99", CLIENT_6, 1400).bytes();
    let error =
        Packet { ttl: 64, ..Packet::icmp("2001:db8:64::c000:2fe", "2001:db8:200::99", [1, 1], 0, &stranger[..1232]) };
    assert_eq!(lab.drops(&stranger, Dropped::UntranslatableSource), Some(error.bytes()));
    assert!(
        lab.drops(&Packet::udp(SERVER_6, "2001:db8:99::1", 8).bytes(), Dropped::UntranslatableDestination).is_some()
    );
    assert_eq!(
        lab.drops(&Packet::icmp("2001:db8:200::99", CLIENT_6, [128, 0], 0, &[]).bytes(), Dropped::UntranslatableSource),
        None
    );

    let (mut engine, now) = (Engine::default(), Instant::now());
    assert_eq!((0..500).flat_map(|_| engine.handle(lab.translator(), &stranger, 0, now)).count(), 100);
    assert_eq!(engine.counters.errors_rate_limited, 400);
}

// Flow control for reports. BMv2 and Stratum stop forwarding while a packet-in waits to be sent,
// so the switch never sends more than a connection holds unread.
//
// The switch counts the bytes that it reports. The controller says how many it has read, and a
// report beyond the window is dropped. There is no limit until a controller has said so once.

control ReportWindow(in bit<32> length, inout meta_t meta, inout standard_metadata_t std) {
    bit<64> sent;
    bit<64> limit;
    bit<64> last;

    apply {
        reports_sent.read(sent, 0);
        if ((bit<8>)meta.cause == CREDIT) {
            limit = meta.value[63:0] < sent ? meta.value[63:0] : sent;
            reports_limit.write(0, limit + REPORT_WINDOW);
            meta.value = (bit<128>)sent;
        } else {
            reports_limit.read(limit, 0);
            last_report.read(last, (bit<32>)meta.port);
            // Half of the window is kept for ports that have nothing unread.
            if (limit != 0 && last + REPORT_WINDOW > limit) {
                limit = limit - (REPORT_WINDOW >> 1);
            }
            if (limit != 0 && sent >= limit) {
                mark_to_drop(std);
            } else {
                sent = sent + (bit<64>)length + REPORT_OVERHEAD;
                reports_sent.write(0, sent);
                last_report.write((bit<32>)meta.port, sent);
            }
        }
    }
}

//! Devices, processes, lengths and repeat counts in tables.

mod support;

use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64;
use support::{all_read_as, all_refused, all_warn, none_warn, read, requests};

#[test]
fn each_device_or_process_has_pages_of_its_own() {
    let inputs = [
        "pid,page\n1,5\n2,5\n01,5",
        "Process ID;VPN\n1;5\n2;5\n1;5",
        "lba,device_id\n5,1\n5,2\n5,1",
        "inode\tpage\n1\t5\n2\t5\n1\t5",
        "pid 1 page 5\npid 2 page 5\npid 1 page 5",
    ];
    all_read_as("t", &inputs, "csv: 1:5 2:5 1:5");
    none_warn("t", &inputs);
    all_read_as("t", &["pid,page\n1,A\n2,A\n1,A"], "csv: 1:A 2:A 1:A");
    all_read_as("t", &["host,disk,lba\na,0,5\nb,0,5"], "csv: a:0:5 b:0:5");
    all_read_as(
        "t --column 3 --unit-column 1,2",
        &["a,0,5\na,1,5"],
        "csv: a:0:5 a:1:5",
    );
    all_read_as("t --unit-column none", &["pid,page\n1,5\n2,5"], "csv: 5 5");
    all_read_as("t", &["pid,pfn\n1,5\n2,5", "pid,lba\n1,5\n2,5"], "csv: 5 5");
    all_read_as("t", &["pid,page,cost\n1,5,9\n2,5,1"], "csv: 1:5*9 2:5");
    all_refused(
        "t",
        &[("pid,page\n1,5\n,5", 3, "not a device or a process")],
    );
}

#[test]
fn units_stay_apart_past_the_bits_that_numbers_have_for_them() {
    let kernel = "pid,addr\n1,0xffff800000001000\n2,0xffff800000001008\n1,0xffff800000001010";
    assert_eq!(read("t", kernel).unwrap().trace.catalog.len(), 2);
    let files: String = (0..140_000)
        .map(|at| format!("{},7\n", at % 70_000))
        .collect();
    let trace = read("t", format!("file,page\n{files}")).unwrap().trace;
    assert_eq!(
        (trace.requests.len(), trace.catalog.len()),
        (140_000, 70_000)
    );
}

#[test]
fn a_length_covers_every_page_that_it_touches() {
    let inputs = [
        "offset,size\n4096,8192\n8191,2",
        "offset,size\n\"4,096\",\"8,192\"\n\"8,191\",2",
        "address,len\n4096,8192\n8191,2",
        "Offset,IO Size (bytes)\n4096,8192\n8191,2",
        "sector,sectors\n8,16\n15,2",
        "lba,nr_sectors\n8,16\n15,2",
        "sector,size\n8,8192\n15,1024",
        "page,npages\n1,2\n1,2",
        "block,num_blocks\n1,2\n1,2",
    ];
    all_read_as("t", &inputs, "csv: 1 2 1 2");
    none_warn("t", &inputs);
    let sectors = [
        "lba,size\n8,16\n15,2",
        "lba,size\n8,8192\n15,1024",
        "lba,bytes\n8,8192\n15,513",
    ];
    all_read_as("t --sector-size 512", &sectors, "csv: 1 2 1 2");
    all_read_as(
        "t --column 1 --length-column 2:bytes --sector-size 512",
        &["8 8192\n15 513"],
        "csv: 1 2 1 2",
    );
    all_read_as(
        "t --column 1 --length-column 2",
        &["4096 8192\n7680 1024", "1 2\n1 2"],
        "csv: 1 2 1 2",
    );
    all_read_as("t --sector-size 512", &["lba\n7\n8"], "csv: 0 1");
    all_read_as(
        "t --sector-size 4096",
        &["0,3,4096,r,0.1\n0,4,4096,r,0.2"],
        "spc: 3 4",
    );
    all_refused(
        "t --length-column size",
        &[
            ("lba,size\n8,4096", 1, "`sector_size`"),
            ("key,size\nab,1", 1, "names"),
        ],
    );
    all_refused(
        "t --column 1 --length-column 1",
        &[("1,2\n3,4", 1, "twice")],
    );
    all_refused(
        "t",
        &[
            ("offset,size\n0,1\n0,2\n0,x", 4, "the length"),
            ("offset,size\n0,99999999999", 2, "limit"),
        ],
    );
}

#[test]
fn a_count_repeats_the_whole_request() {
    all_read_as(
        "t",
        &[
            "key,op_count\n7,2\n8,1",
            "page,count\n7,2\n9,0\n8,1",
            "Repeats;Page\n2;7\n1;8",
        ],
        "csv: 7 7 8",
    );
    all_read_as(
        "t",
        &["page,npages,count,op,cost\n1,2,2,w,3"],
        "csv: 1!*3 2!*3 1!*3 2!*3",
    );
    all_read_as(
        "t --count-column none",
        &["page,count\n7,2\n8,1"],
        "csv: 7 8",
    );
    all_refused(
        "t",
        &[("page,count\n7,18446744073709551615", 2, "take a sample")],
    );
}

#[test]
fn a_column_that_was_left_out_and_could_matter_is_named() {
    let late = format!("{}2,5\n", "1,5\n1,6\n".repeat(2000));
    all_warn(
        "t",
        &[
            ("tenant,key\na,x1\nb,x1", "`unit_column` 1"),
            ("pid,lba\n1,5\n2,5", "`unit_column` 1"),
            ("src_pid,page\n1,5\n2,5", "`unit_column` 1"),
            ("blockDeviceId,lba\nsda,5\nsdb,5", "`unit_column` 1"),
            ("cgroup,vpn\n1,5\n2,5", "`unit_column` 1"),
            ("key,num_ops\n1,5\n2,1", "`count_column` 2"),
            ("page,n\n1,5\n2,1", "`count_column` 2"),
            (
                "address,data_address\n0x40a010,0x601000\n0x40a014,0x7ffd2000",
                "addresses of code",
            ),
            (
                "lba,size\n8,8192\n16,8192",
                "`length_column` 2 and `sector_size`",
            ),
            ("lba,count\n8,16\n16,8", "if a length"),
            ("page,frequency\n1,5\n2,1", "`count_column` 2"),
            ("page,count\n7,1\n7,2\n8,3\n7,4\n9,5", "`count_column` 2"),
            ("key,size\nab,70\ncd,15", "object sizes"),
            ("offset,size\n8,16\n24,8", "`sector_size` 512"),
            ("sector\n8\n9", "`sector_size` 512"),
        ],
    );
    all_warn(
        "t --column 2",
        &[
            ("3,17,0.1\n5,17,0.2\n3,18,0.3", "`unit_column` 1"),
            ("sda,17\nsdb,17\nsda,18", "`unit_column` 1"),
            (&late, "`unit_column` 1"),
            ("1,17,8192\n2,19,4096\n3,17,4096", "`length_column` 3"),
            ("1,17,16\n2,19,8\n3,17,8", "`length_column` 3"),
            ("1,17,1\n2,19,4\n3,17,1", "`count_column` 3"),
            ("1,512\n2,1024", "`page_size`"),
            ("2 401a00\n0 7ffe10", "`page_size`"),
        ],
    );
    all_warn(
        "t --column 1 --page-size 4096",
        &[(
            "0x40a010,0x601000\n0x40a014,0x7ffd2000",
            "addresses of code",
        )],
    );
    all_warn(
        "t --column 1 --length-column 2 --sector-size 512",
        &[("8,4096\n16,512", "2:bytes")],
    );
    none_warn(
        "t",
        &[
            "tenant,key\na,x1\na,x2",
            "key,size\nab,70\ncd,70",
            "time,thread,page\n1,1,5\n2,2,5",
            "n,page\n1,5\n2,5\n3,6\n4,5\n5,7",
            "disk_time,page\n1,5\n2,5",
        ],
    );
    none_warn(
        "t --column 2",
        &["10,17,R\n20,19,W\n30,17,R", "0.5,17\n0.5,19\n0.7,17"],
    );
    none_warn(
        "t --unit-column none --length-column none",
        &["pid,lba,size\n1,8,512\n2,8,1024"],
    );
}

#[test]
fn a_table_of_ranges_reads_as_the_same_ranges_in_spc() {
    let mut rng = Pcg64::seed_from_u64(17);
    let (mut spc, mut bytes, mut sectors) = (
        String::new(),
        "disk,op,offset,length\n".to_owned(),
        String::new(),
    );
    for at in 0..3000 {
        let (disk, start, count) = (
            rng.random_range(0..3),
            rng.random_range(0..500),
            rng.random_range(0..40),
        );
        let operation = ["r", "w"][rng.random_range(0..2)];
        spc += &format!("{disk},{start},{},{operation},{at}.5\n", count * 512);
        bytes += &format!("{disk},{operation},{},{}\n", start * 512, count * 512);
        sectors += &format!("{at} {disk} {start} {count} {operation}\n");
    }
    let expected = requests(&read("t", spc).unwrap().trace);
    assert!(requests(&read("t", bytes).unwrap().trace) == expected);
    let flags = "t --column 3 --unit-column 2 --length-column 4 --sector-size 512";
    assert!(requests(&read(flags, sectors).unwrap().trace) == expected);
}

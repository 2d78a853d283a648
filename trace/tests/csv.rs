//! Tables, as programs and spreadsheets save them.

mod support;

use support::{all_read_as, all_refused, read};

#[test]
fn the_page_column_is_found_by_its_header_in_any_dialect() {
    let inputs = [
        "page\n5\n1200\n5",
        "time,page\n1,5\n2,1200\n3,5\n",
        "Time;Page\r\n0,5;5\r\n1,5;1200\r\n2,5;5\r\n;\r\n",
        "sep=;\nTime;Page\n1;5\n2;1 200\n3;5",
        "time\tPage No.\n1\t5\n\t1200\n3\t5",
        "time   page\n1      5\n2   1200\n3      5",
        "| time | page |\n|---|---|\n| 1 | 5 |\n| 2 | 1200 |\n| 3 | 5 |",
        "\"time\", \"PAGE_ID\"\n\"1\", \"5\"\n\"2\", \"1,200\"\n\"3\", \" 5 \"",
        ",page\n0,5.0\n1,1200.0\n2,5.0",
        "page,time,\n5,1,\n1200,2,\n5,3,",
        "page,note\n5,\"a, \"\"b\"\"\nc # d\"\n1200,x #3\n5,",
        "Page report,\nExported,2024-01-05\nRows,3\n,\ntime,page\n1,5\n2,1200\n3,5",
        "Request,Page\ntime,page\n1,5\n2,1200\n3,5",
        "# time,page\n1,5\n2,1200\n3,5",
        "time,page\n1,5\ntime,page\n2,1200\n3,5 # last",
        "5,\n1200,\n5,\n,\n",
        "page,note\n5,\"x\n\"\n1200,\n5,",
        "size,lbn\n512,5\n512,1200\n512,5",
        "obj_id,page\n1,5\n2,1200\n3,5",
    ];
    all_read_as("t.csv", &inputs, "csv: 5 1200 5");
    all_read_as("standard-input", &inputs, "csv: 5 1200 5");
}

#[test]
fn a_column_can_be_chosen_by_name_or_position() {
    let headed = [
        "x,y\n1,5\n2,6",
        "My data\nx;Y\n1;5\n2;6",
        "x y\n1 5\n2 6",
        "page,y\n1,5\n2,6",
    ];
    all_read_as("t --column y", &headed, "csv: 5 6");
    all_read_as("t --column 2", &headed, "csv: 5 6");
    all_read_as(
        "t --column 2",
        &["1,5\n2,6", "0,5;5\n1,5;6", "ann,5\nbob,6"],
        "csv: 5 6",
    );
    all_read_as(
        "t --column 2",
        &["1,A\n2,B", "n,what\n1,A\n2,B", "user,what\nann,A\nbob,B"],
        "csv: A B",
    );
    let unsure = read("t --column 2", "ann,A\nbob,B").unwrap();
    assert!(unsure.warnings[0].contains("if it is a header"));
    let choice = read("t", "time,lbn\n1,2").unwrap().choice();
    assert_eq!(choice, "csv, pages from column \"lbn\"");
}

#[test]
fn operations_are_read_in_any_spelling() {
    let inputs = [
        "page,op\n1,R\n2,w",
        "Type,Page\nread,1\nWRITE,2",
        "op,lbn\n28,1\n2A,2",
        "key,operation\n1,get\n2,set",
        "page,is_write\n1,FALSE\n2,true",
        "1 R\n2 W",
        "r,1\nw,2",
    ];
    all_read_as("t", &inputs, "csv: 1 2!");
    all_read_as("t", &["A R\nB W"], "csv: A B!");
    let unread = read("t", "page,op\n1,lesen").unwrap();
    assert!(unread.warnings[0].contains("\"op\" was ignored"));
    let odd = read("t", "page,op\n1,R\n2,W\n3,trim").unwrap();
    assert!(odd.warnings[0].contains("\"trim\" on line 4"));
}

#[test]
fn an_address_column_holds_bytes() {
    let hexadecimal = [
        "address,op\n0x1ff8,r\n0x2000,w",
        "op,addr\nr,1ff8\nw,2000",
        "addr,op\n00001000,r\n00002000,w",
    ];
    all_read_as("t", &hexadecimal, "csv: 0x1 0x2!");
    all_read_as("t", &["time,Address\n1,8191\n2,8192"], "csv: 1 2");
    all_read_as(
        "t --column 2 --page-size 512",
        &["1,512\n2,1024"],
        "csv: 1 2",
    );
    let pages = read("t --page-size 512", "page\n512").unwrap();
    assert_eq!(pages.trace.label(pages.trace.requests[0]), "512");
    assert!(pages.warnings[0].contains("`page_size` has no effect"));
}

#[test]
fn a_cost_column_gives_the_weights() {
    let inputs = [
        "page,cost\na,10\nb,1\na,10",
        "Weight;Page\n10,0;a\n1,00;b\n10;a",
    ];
    all_read_as("t", &inputs, "csv: a*10 b a*10");
    all_read_as("t", &["page,cost\n1,\"1,200\"\n2,1"], "csv: 1*1200 2");
    all_read_as("t --cost-column 2", &["page,x\n1,7\n2,7"], "csv: 1*7 2*7");
    all_read_as("t --cost-column none", &["page,cost\n1,2\n2,3"], "csv: 1 2");
    all_read_as("t", &["page,cost\n1,1\n2,100\n3,10"], "csv: 1 2*100 3*10");
    all_refused(
        "t",
        &[
            ("page,cost\n1,5\n2,10\n1,10", 4, "but 5 before"),
            (
                "page,cost\n1,1\n2,10\n1,10",
                4,
                "page \"1\" costs 10 here but 1 before",
            ),
            ("page,cost\n1,0", 2, "`cost_column` none"),
            ("page,cost\n1,2.5", 2, "whole number"),
            ("page,cost\n1,", 2, "whole number"),
            ("page,cost,weight\n1,1,1", 1, "`cost_column`"),
        ],
    );
}

#[test]
fn what_is_damaged_or_ambiguous_is_refused_at_its_line() {
    all_refused(
        "t.csv",
        &[
            ("x,y\n1,5\n2,6", 1, "its columns are \"x\", \"y\""),
            ("x,y\n1,5", 1, "`column`"),
            ("time,size\n1,5\n2,6", 1, "`column`"),
            ("1,5\n2,6,7", 1, "`column`"),
            ("page,page\n1,5", 1, "`column`"),
            ("time,page\n1,5\n2,\n3,5", 3, "missing"),
            ("time,page\n1,5\n2,N/A\n3,5", 3, "not a number"),
            ("time,page,size\n1,5,9\n2,9\n3,5,9", 3, "3 columns, not 2"),
            ("time,page\n1,5\n2,1,200\n3,5", 3, "2 columns, not 3"),
            ("time;page\n1;5\n2;1.200", 3, "thousands"),
            ("time,page\n1,5\n2,6\nTotal,11", 4, "totals"),
            ("# key\n\"a=c,", 2, "never closed"),
            ("page,note\n1,\"open\n2,x\n3,y", 2, "never closed"),
            ("page,note\n1,\"open\n2,\"x\"\n3,y\"", 2, "never closed"),
        ],
    );
    all_refused("t --column z", &[("x,y\n1,5", 1, "none of its columns")]);
    all_refused("t --column 0", &[("x,y\n1,5", 1, "from 1 to 2")]);
}

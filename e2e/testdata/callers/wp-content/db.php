<?php
// WordPress loads this in place of its MySQL driver. It is a database with nothing in it.
$wpdb = new class ('', '', '', '') extends wpdb {
    public function db_connect($allow_bail = true)
    {
        return true;
    }

    public function query($query)
    {
        return false;
    }

    public function _real_escape($data)
    {
        return addslashes((string) $data);
    }

    public function db_version()
    {
        return '8.0';
    }
};
